//! The data plane: HTTP/1, HTTP/2, TCP and UDP from clients to servers.
//!
//! Each worker is a thread with its own single-threaded runtime, upstream connections and
//! counters. A request stays on one worker, reads the registry's latest snapshot, and waits for
//! nothing but its two sockets.
//!
//! Its way leads from `client` through `answer`, `forward` and `attempt` to `upstream`. `message`
//! rewrites the heads; `upload`, `relay` and `tunnel` carry what follows them. `acceptor` accepts
//! connections, `socket` is a socket on either side, and `workers` keeps the workers running.
//! `greeting` does the handshakes that come first, and `stream` carries what is not HTTP.

mod connector;
pub(crate) mod downstream;
pub(crate) mod error;
mod idle_timer;
mod l4;
pub(crate) mod pipeline;
mod runtime;
mod settings;
mod telemetry;

use std::{
    io,
    net::TcpListener,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::Ordering::Relaxed,
        mpsc::{Receiver, sync_channel},
    },
    time::Duration,
};

pub use pipeline::rate_limiter::subscriber;
pub use runtime::listener::Listener;
use runtime::{worker_loop, worker_pool::WorkerPool};
use settings::{Settings, Shared};
pub use telemetry::access_log::AccessRecord;
use telemetry::{access_log, counters};

pub use crate::compat::proxy::*;
use crate::{
    config::{Config, Workers},
    metrics::HistogramTotals,
    model::{ListenerView, SampledRequest, Scheme, Traffic},
    registry::Registry,
};

/// How long a request that is already on the wire has to arrive, once the proxy is stopping.
const LAST_CALL: Duration = Duration::from_millis(200);
/// On one HTTP/2 connection, to a client or to a server.
const MAX_STREAMS: u32 = 256;
/// The bytes that one HTTP/2 stream may have waiting here, in each direction.
const STREAM_WINDOW: u32 = 256 * 1024;

type BodyError = Box<dyn std::error::Error + Send + Sync>;

/// A cheap handle on the running workers.
#[derive(Clone)]
pub struct Proxy {
    workers: Arc<WorkerPool>,
    access: Arc<Mutex<Option<Receiver<Box<AccessRecord>>>>>,
}

impl Proxy {
    pub fn start(
        listener: TcpListener,
        workers: Workers,
        config: &Config,
        registry: &Registry,
    ) -> io::Result<Self> {
        let listener = Listener::http(listener)?;
        let (access, records) = sync_channel(access_log::QUEUE);
        let shared = Shared::new(config, registry, access);
        let pool = WorkerPool::new(listener, shared, |args| Box::pin(worker_loop::run(args)));
        pool.resize(workers.get())?;
        Ok(Self { workers: pool, access: Arc::new(Some(records).into()) })
    }

    /// Takes from `config` what [`Registry::reload`] does not. It applies to the next request.
    pub fn reload(&self, config: &Config) {
        self.workers.shared.settings.store(Settings::of(config));
        self.workers.shared.connection_limit.set_limit(config.max_connections);
    }

    /// Makes these its listeners beside the main one, for [`Config::services`]. Connections that
    /// came through others stay open.
    pub fn set_listeners(&self, listeners: Vec<Listener>) {
        let https =
            listeners.iter().map(Listener::view).find(|view| view.protocol == Scheme::Https);
        self.workers.shared.https_port.store(https.map_or(0, |view| view.address.port()), Relaxed);
        self.workers.set_listeners(listeners);
    }

    pub fn listeners(&self) -> Vec<ListenerView> {
        let listeners = self.workers.listeners();
        let others = listeners.iter().filter(|listener| !listener.is_main());
        others.map(|listener| listener.view()).collect()
    }

    /// No connection is closed. A worker that is left over ends once its clients have gone.
    pub fn set_workers(&self, workers: Workers) -> io::Result<()> {
        self.workers.resize(workers.get())
    }

    /// Those that accept connections.
    pub fn workers(&self) -> usize {
        self.workers.size()
    }

    /// About one for each connection, and a few for each worker.
    pub fn tasks(&self) -> usize {
        self.workers.tasks()
    }

    /// How often a worker has died.
    pub fn worker_restarts(&self) -> u64 {
        self.workers.restarts.load(Relaxed)
    }

    /// Totals since the start.
    pub fn traffic(&self) -> Traffic {
        let connections = self.workers.shared.connection_limit.open().into();
        let flows = self.workers.shared.flows.load(Relaxed).into();
        Traffic { connections, flows, ..counters::sum(&self.workers.counters()) }
    }

    /// The replies that clients have got, each timed from the end of its request's head.
    pub fn replies(&self) -> HistogramTotals {
        counters::totals(&self.workers.counters(), |worker| &worker.replies)
    }

    /// Those of [`Self::replies`] that belong to no pool, such as to a malformed request.
    pub fn unrouted(&self) -> HistogramTotals {
        counters::totals(&self.workers.counters(), |worker| &worker.unrouted)
    }

    /// A sample of the latest requests, oldest first.
    pub fn requests(&self) -> Vec<SampledRequest> {
        self.workers.shared.sampler.recent.all()
    }

    /// Every request, while the config has an `access_log`. Only the first caller gets them.
    pub fn take_access_records(&self) -> Option<Receiver<Box<AccessRecord>>> {
        self.access.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// The records that were dropped, because they were not taken fast enough.
    pub fn unlogged(&self) -> u64 {
        self.workers.counters().iter().map(|worker| worker.unlogged.get()).sum()
    }

    /// Stops accepting, and returns once every request in flight has finished.
    pub async fn stop(&self) {
        self.stop_after(LAST_CALL).await;
    }

    /// Like [`Self::stop`], but an idle connection has `idle_grace` to send one more request, whose
    /// reply tells it to close. That loses none, whereas closing can meet a request on its way.
    pub async fn stop_after(&self, idle_grace: Duration) {
        self.workers.stop(idle_grace).await;
    }
}

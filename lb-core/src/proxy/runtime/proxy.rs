//! The handle by which a program starts, reconfigures, observes and stops the proxy.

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

use super::{Listener, shared::Shared, worker_loop, worker_pool::WorkerPool};
use crate::{
    config::{Config, Workers},
    metrics::HistogramTotals,
    model::{ListenerView, SampledRequest, Scheme, Traffic},
    proxy::{
        settings::Settings,
        telemetry::{AccessRecord, MAX_QUEUED_RECORDS, WorkerCounters},
    },
    registry::Registry,
};

/// At a stop, this is enough time for a request that is already on its way to arrive.
const DEFAULT_IDLE_GRACE: Duration = Duration::from_millis(200);
/// A worker that is stuck must not keep the program from exiting.
const ABORT_TIMEOUT: Duration = Duration::from_secs(5);

/// A handle on the running workers. It is cheap to clone.
#[derive(Clone)]
pub struct Proxy {
    pool: Arc<WorkerPool>,
    access_records: Arc<Mutex<Option<Receiver<Box<AccessRecord>>>>>,
}

impl Proxy {
    /// Starts the workers. `listener` becomes the main listener, which serves plain HTTP.
    pub fn start(
        listener: TcpListener,
        workers: Workers,
        config: &Config,
        registry: &Registry,
    ) -> io::Result<Self> {
        let (access_log, access_records) = sync_channel(MAX_QUEUED_RECORDS);
        let shared = Shared::new(config, registry, access_log);
        let pool = WorkerPool::new(Listener::http(listener)?, shared, |args| {
            Box::pin(worker_loop::run(args))
        });
        pool.resize(workers.get())?;
        Ok(Self { pool, access_records: Arc::new(Some(access_records).into()) })
    }

    /// Applies the settings in `config` that [`Registry::reload`] does not, such as trusted proxies
    /// and certificates. They take effect from the next request or connection.
    pub fn reload(&self, config: &Config) {
        self.pool.shared.settings.rcu(|old| Settings::new(config, old.https_port));
        self.pool.shared.connection_limit.set_limit(config.max_connections);
    }

    /// Replaces all listeners except the main one. [`Config::services`] lists the listeners that a
    /// config asks for. Connections that came through a removed listener stay open.
    pub fn set_listeners(&self, listeners: Vec<Listener>) {
        let https =
            listeners.iter().map(Listener::view).find(|view| view.protocol == Scheme::Https);
        let https_port = https.map(|view| view.address.port());
        self.pool.shared.settings.rcu(|old| Settings { https_port, ..Settings::clone(old) });
        self.pool.set_listeners(listeners);
    }

    /// The listeners that [`Self::set_listeners`] has set.
    pub fn listeners(&self) -> Vec<ListenerView> {
        let listeners = self.pool.listeners();
        listeners
            .iter()
            .filter(|listener| !listener.is_main())
            .map(|listener| listener.view())
            .collect()
    }

    /// Changes the number of workers without closing any connection. A worker that is no longer
    /// needed stops accepting, and exits after its last client has gone.
    pub fn set_workers(&self, workers: Workers) -> io::Result<()> {
        self.pool.resize(workers.get())
    }

    /// How many workers accept connections.
    pub fn workers(&self) -> usize {
        self.pool.size()
    }

    /// How many async tasks the workers have: about one for each connection, and a few for each worker.
    pub fn tasks(&self) -> usize {
        self.pool.tasks()
    }

    /// How often a worker has died and been restarted.
    pub fn worker_restarts(&self) -> u64 {
        self.pool.restarts.load(Relaxed)
    }

    /// The totals since the proxy started.
    pub fn traffic(&self) -> Traffic {
        let connections = self.pool.shared.connection_limit.open().into();
        let flows = self.pool.shared.udp_flows.get().into();
        Traffic { connections, flows, ..WorkerCounters::sum(&self.pool.counters()) }
    }

    /// The responses that clients have received, each timed from the end of its request head.
    pub fn replies(&self) -> HistogramTotals {
        WorkerCounters::sum_histograms(&self.pool.counters(), |worker| &worker.responses)
    }

    /// The part of [`Self::replies`] that belongs to no pool, such as the 400 for a malformed request.
    pub fn unrouted(&self) -> HistogramTotals {
        WorkerCounters::sum_histograms(&self.pool.counters(), |worker| &worker.unrouted)
    }

    /// A sample of the latest requests, oldest first.
    pub fn requests(&self) -> Vec<SampledRequest> {
        self.pool.shared.sampler.recent.all()
    }

    /// A channel that gets a record of every request while the config has an `access_log`. Only the
    /// first call returns it.
    pub fn take_access_records(&self) -> Option<Receiver<Box<AccessRecord>>> {
        self.access_records.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// How many access records were dropped because the channel was full.
    pub fn dropped_access_records(&self) -> u64 {
        self.pool.counters().iter().map(|worker| worker.dropped_access_records.get()).sum()
    }

    /// Stops accepting connections, and returns once every request in flight has finished.
    pub async fn stop(&self) {
        self.stop_after(DEFAULT_IDLE_GRACE).await;
    }

    /// Like [`Self::stop`], but an idle connection has `idle_grace` to send one more request. The
    /// response then tells the client to close. That loses no request, whereas closing an idle
    /// connection can race with a request that is on its way.
    pub async fn stop_after(&self, idle_grace: Duration) {
        self.pool.stop(idle_grace).await;
    }

    /// Cuts off whatever is still in flight, and returns once that has been given its access records.
    /// Call it when a stop has taken too long.
    pub async fn abort(&self) {
        let _ = tokio::time::timeout(ABORT_TIMEOUT, self.pool.abort()).await;
    }
}

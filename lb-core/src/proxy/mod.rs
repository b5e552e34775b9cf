//! The data plane: HTTP/1 and HTTP/2 from clients to servers.
//!
//! Each worker is a thread with its own single-threaded runtime, upstream connections and
//! counters. A request stays on one worker, reads the registry's latest snapshot, and waits for
//! nothing but its two sockets.
//!
//! Its way leads from `client` through `answer`, `forward` and `attempt` to `upstream`. `message`
//! rewrites the heads; `upload`, `relay` and `tunnel` carry what follows them. `door` accepts
//! connections, and `wire` is a socket on either side.

mod admission;
mod answer;
mod attempt;
mod client;
mod door;
mod forward;
mod message;
mod refusal;
mod relay;
mod tail;
mod traffic;
mod tunnel;
mod upload;
mod upstream;
mod vigil;
mod wire;
mod worker;

use std::{io, net::TcpListener, sync::Arc};

use tail::Tail;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use traffic::Counters;

use crate::{
    config::{Config, Workers},
    model::{SampledRequest, Traffic},
    registry::{Reading, Registry},
};
use admission::Admission;

/// On one HTTP/2 connection, to a client or to a server.
const MOST_STREAMS: u32 = 256;
/// The bytes that one HTTP/2 stream may have waiting here, in each direction.
const STREAM_WINDOW: u32 = 256 * 1024;

type BodyError = Box<dyn std::error::Error + Send + Sync>;

/// A cheap handle on the running workers.
#[derive(Clone)]
pub struct Proxy {
    counters: Arc<[Arc<Counters>]>,
    tail: Arc<Tail>,
    admission: Arc<Admission>,
    stop: CancellationToken,
    workers: TaskTracker,
}

impl Proxy {
    pub fn start(
        listener: TcpListener,
        workers: Workers,
        config: &Config,
        registry: &Registry,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // Accepted sockets inherit it, which saves each a system call.
        rustix::net::sockopt::set_tcp_nodelay(&listener, true)?;
        let proxy = Self {
            counters: (0..workers.get()).map(|_| Arc::default()).collect(),
            tail: Arc::default(),
            admission: Admission::new(config.max_connections, workers.get()),
            stop: CancellationToken::new(),
            workers: TaskTracker::new(),
        };
        for (number, counters) in proxy.counters.iter().enumerate() {
            let setup = worker::Setup {
                listener: listener.try_clone()?,
                shared: worker::Shared {
                    snapshots: registry.snapshots(),
                    counters: counters.clone(),
                    tail: proxy.tail.clone(),
                    admission: proxy.admission.clone(),
                    trusted_proxies: config.trusted_proxies.clone(),
                },
                // A child has its own lock, which every connection of the worker takes.
                stop: proxy.stop.child_token(),
                _running: proxy.workers.token(),
            };
            worker::spawn(number, setup).inspect_err(|_| proxy.stop.cancel())?;
        }
        proxy.workers.close();
        Ok(proxy)
    }

    /// Totals since the start.
    pub fn traffic(&self) -> Traffic {
        Traffic { connections: self.admission.open().into(), ..traffic::sum(&self.counters) }
    }

    /// The replies that clients have got, each timed from the end of its request's head.
    pub fn reading(&self) -> Reading {
        traffic::read(&self.counters)
    }

    /// A sample of the latest requests, oldest first.
    pub fn requests(&self) -> Vec<SampledRequest> {
        self.tail.recent.all()
    }

    /// Stops accepting, and returns once every request in flight has finished.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.workers.wait().await;
    }
}

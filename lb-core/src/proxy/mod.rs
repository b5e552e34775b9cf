//! The data plane: HTTP/1.1 from clients to servers.
//!
//! Each worker is a thread with its own single-threaded runtime, upstream connections and
//! counters. A request stays on one worker, reads the registry's latest snapshot, and waits for
//! nothing but its two sockets.

mod body;
mod client;
mod forward;
mod headers;
mod refusal;
mod traffic;
mod upstream;
mod worker;

use std::{io, net::TcpListener, sync::Arc};

use tokio_util::{sync::CancellationToken, task::TaskTracker};
use traffic::Counters;

use crate::{config::Workers, model::Traffic, registry::Registry};

/// A cheap handle on the running workers.
#[derive(Clone)]
pub struct Proxy {
    counters: Arc<[Arc<Counters>]>,
    stop: CancellationToken,
    workers: TaskTracker,
}

impl Proxy {
    pub fn start(listener: TcpListener, workers: Workers, registry: &Registry) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let proxy = Self {
            counters: (0..workers.get()).map(|_| Arc::default()).collect(),
            stop: CancellationToken::new(),
            workers: TaskTracker::new(),
        };
        for (number, counters) in proxy.counters.iter().enumerate() {
            let setup = worker::Setup {
                listener: listener.try_clone()?,
                snapshots: registry.snapshots(),
                counters: counters.clone(),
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
        traffic::sum(&self.counters)
    }

    /// Stops accepting, and returns once every request in flight has finished.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.workers.wait().await;
    }
}

//! Keeps the addresses behind servers' host names fresh, away from the proxy's workers.

use std::{io, net::SocketAddr, pin::Pin, sync::Arc, time::Duration};

use tokio::time::sleep;

use crate::{model::ServerUrl, registry::Watch};

/// The most addresses of one name that are used.
const MOST_ADDRESSES: usize = 16;

pub type Lookup = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;

/// The default asks the system, so `/etc/hosts` and search domains apply.
#[derive(Clone)]
pub struct Resolver {
    look_up: Arc<dyn Fn(&ServerUrl) -> Lookup + Send + Sync>,
    every: Duration,
}

impl Resolver {
    /// Calls `look_up` for each server with a host name, and again `every` so often.
    pub fn new(
        every: Duration,
        look_up: impl Fn(&ServerUrl) -> Lookup + Send + Sync + 'static,
    ) -> Self {
        Self { look_up: Arc::new(look_up), every }
    }

    /// Never returns.
    pub(crate) async fn keep_fresh(&self, watch: &Watch) {
        let backend = &watch.backend;
        while backend.url().socket_addr().is_none() {
            let mut found = (self.look_up)(backend.url()).await.unwrap_or_default();
            found.truncate(MOST_ADDRESSES);
            // A server that failed at its old address need not sit out its backoff at the new one.
            if backend.set_addresses(found) && !backend.is_usable() {
                watch.nudge.notify_one();
            }
            sleep(self.every).await;
        }
        std::future::pending().await
    }
}

impl Default for Resolver {
    fn default() -> Self {
        Self::new(Duration::from_secs(5), |url| {
            let authority = url.authority();
            Box::pin(async { Ok(tokio::net::lookup_host(authority).await?.collect()) })
        })
    }
}

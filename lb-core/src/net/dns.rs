//! DNS look-ups of servers' host names.

use std::{io, net::SocketAddr, pin::Pin, sync::Arc, time::Duration};

use crate::model::ServerUrl;

/// The most addresses of one name that are used.
const MAX_ADDRESSES: usize = 16;

pub type Lookup = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;

/// Looks up host names. The default uses the system's resolver, so `/etc/hosts` and search
/// domains apply.
#[derive(Clone)]
pub struct Resolver {
    look_up: Arc<dyn Fn(&ServerUrl) -> Lookup + Send + Sync>,
    interval: Duration,
}

impl Resolver {
    /// Calls `look_up` for each server with a host name, and again after each `interval`.
    pub fn new(
        interval: Duration,
        look_up: impl Fn(&ServerUrl) -> Lookup + Send + Sync + 'static,
    ) -> Self {
        Self { look_up: Arc::new(look_up), interval }
    }

    /// The addresses of the URL's host. Empty if the look-up fails.
    pub(crate) async fn resolve(&self, url: &ServerUrl) -> Vec<SocketAddr> {
        let mut found = (self.look_up)(url).await.unwrap_or_default();
        found.truncate(MAX_ADDRESSES);
        found
    }

    /// The time between two look-ups of the same name.
    pub(crate) fn interval(&self) -> Duration {
        self.interval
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

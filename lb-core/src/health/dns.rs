//! Keeps each server's addresses up to date, so that proxy workers never do a DNS look-up.

use tokio::time::sleep;

use crate::{net::Resolver, registry::ProbeTarget};

/// Never returns.
pub(super) async fn refresh_addresses(resolver: &Resolver, target: &ProbeTarget) {
    let backend = &target.backend;
    while backend.url().socket_addr().is_none() {
        let found = resolver.resolve(backend.url()).await;
        // If the server failed at its old address, the new address is probed without waiting for
        // the backoff.
        if backend.set_addresses(found) && !backend.is_usable() {
            target.probe_now.notify_one();
        }
        sleep(resolver.interval()).await;
    }
    std::future::pending().await
}

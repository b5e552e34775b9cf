//! Keeps each server's addresses up to date, so that proxy workers never do a DNS look-up.

use tokio::time::sleep_until;

use crate::{net::Resolver, registry::ProbeTarget};

/// Never returns.
pub(super) async fn refresh_addresses(resolver: &Resolver, target: &ProbeTarget) {
    let (backend, mut was_slow) = (&target.backend, false);
    while backend.url().socket_addr().is_none() {
        let answer = Box::pin(resolver.resolve(backend.url(), was_slow)).await;
        // If the server failed at its old address, the new address is probed without waiting for
        // the backoff.
        if answer.addresses.is_some_and(|found| backend.set_addresses(found))
            && !backend.is_usable()
        {
            target.probe_now.notify_one();
        }
        was_slow = answer.was_slow;
        sleep_until(answer.expires).await;
    }
    std::future::pending().await
}

//! A guard that counts one request in flight to a server.

use std::{ops::Deref, time::Duration};

use super::{Pool, Server};
use crate::balance::Load;

/// A picked server. It counts as one request in flight until dropped, however the request ends.
///
/// Only the `latency` strategy needs to be told how the request went.
///
/// ```
/// use std::time::Duration;
/// use lb_core::{balance::{Pool, Server}, model::StrategyName};
///
/// let pool = Pool::new(StrategyName::Latency, [Server::new("near", 2), Server::new("far", 80)]);
/// for _ in 0..2 {
///     let mut lease = pool.pick().unwrap();
///     lease.answered(Duration::from_millis(*lease.value()));
/// }
/// assert_eq!(pool.pick().unwrap().name(), "near");
/// ```
pub struct Lease<T> {
    pool: Pool<T>,
    tier: usize,
    member: usize,
    is_waiting: bool,
}

impl<T> Lease<T> {
    pub(super) fn start(pool: &Pool<T>, tier: usize, member: usize) -> Option<Self> {
        let is_counted = pool.0.tiers[tier].statuses[member].load.start(u32::MAX);
        is_counted.then(|| Self { pool: pool.clone(), tier, member, is_waiting: true })
    }

    /// The index of the leased server in the pool's servers.
    pub(super) fn index(&self) -> usize {
        self.pool.0.tiers[self.tier].indexes[self.member]
    }

    /// Records that the response began `latency` after the request was sent.
    pub fn answered(&mut self, latency: Duration) {
        self.load().record(latency, self.pool.0.millis());
        self.stop_waiting();
    }

    /// Records that the request failed. A failure counts as a slow response.
    pub fn failed(&mut self) {
        self.load().record_failure(self.pool.0.millis());
        self.stop_waiting();
    }

    fn stop_waiting(&mut self) {
        if std::mem::take(&mut self.is_waiting) {
            self.load().stop_waiting();
        }
    }

    fn load(&self) -> &Load {
        &self.pool.0.tiers[self.tier].statuses[self.member].load
    }
}

impl<T> Deref for Lease<T> {
    type Target = Server<T>;

    fn deref(&self) -> &Server<T> {
        &self.pool.0.servers[self.index()]
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        self.load().end(self.is_waiting);
    }
}

//! Traffic, added up over a few seconds.

use lb_core::model::Timestamp;
use serde::{Deserialize, Serialize};

/// The time that [`TrafficStats`] cover, which is also the time between two [`Point`]s.
pub const WINDOW_SECONDS: u32 = 5;
pub const HISTORY_SECONDS: u32 = 15 * 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrafficStats {
    pub requests: u32,
    /// Replies that were 5xx or cut off. For a server, this includes requests that it never
    /// answered.
    pub failures: u32,
    /// Replies below 300, then 3xx, 4xx and 5xx.
    pub statuses: [u32; 4],
    /// p50, p95 and p99 of the time until a reply begins.
    pub micros: Option<[u32; 3]>,
}

impl TrafficStats {
    pub fn per_second(count: u32) -> f64 {
        f64::from(count) / f64::from(WINDOW_SECONDS)
    }

    pub fn rate(&self) -> f64 {
        Self::per_second(self.requests)
    }

    /// From 0 to 1. A request may fail in a later window than it began in.
    pub fn failed_share(&self) -> f64 {
        f64::from(self.failures) / f64::from(self.requests.max(self.failures).max(1))
    }

    /// `rank` is 0 for p50, 1 for p95 and 2 for p99.
    pub fn millis(&self, rank: usize) -> Option<f64> {
        self.micros.map(|micros| f64::from(micros[rank]) / 1000.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    pub at: Timestamp,
    pub figures: TrafficStats,
    /// The number of healthy servers and of all servers. Both are 0 in a server's own history.
    pub healthy: u32,
    pub servers: u32,
}

//! The types that pass between the registry and the prober.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{model::HealthPolicy, upstream::Backend};

/// A server's health according to its probes. Draining is an operator's decision, and is not part
/// of this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HealthStatus {
    Pending,
    Healthy,
    Unhealthy,
    Evicted,
}

/// A server for the prober to probe, until `ended` is cancelled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProbeTarget {
    pub backend: Arc<Backend>,
    /// What a probe sends and expects can change while the target is in use. A change of the
    /// probe's kind or timing ends the target and creates a new one.
    pub policy: Arc<ArcSwap<HealthPolicy>>,
    /// The server's status when the target was created.
    pub status: HealthStatus,
    pub evictable: bool,
    /// Once this is cancelled, reports on the target are ignored.
    pub ended: CancellationToken,
    /// Asks for a probe before the backoff is over, for example because the server has registered
    /// again.
    pub probe_now: Arc<Notify>,
}

impl ProbeTarget {
    pub(super) fn new(
        backend: Arc<Backend>,
        policy: Arc<HealthPolicy>,
        status: HealthStatus,
        evictable: bool,
    ) -> Self {
        let (ended, probe_now) = Default::default();
        Self { backend, policy: Arc::new(policy.into()), status, evictable, ended, probe_now }
    }
}

/// A server's health after a probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub condition: HealthStatus,
    /// The cause of the latest failure, or the passes that made the server healthy.
    pub reason: Option<String>,
    pub failures: u32,
    pub failures_left: Option<u32>,
    pub passes_left: Option<u32>,
    pub next_probe: Duration,
}

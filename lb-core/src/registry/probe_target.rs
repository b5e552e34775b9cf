//! What passes between the registry and the prober.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{model::HealthPolicy, upstream::Backend};

/// What the probes say of a server. Draining is the operator's word, and not part of this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HealthStatus {
    Pending,
    Healthy,
    Unhealthy,
    Evicted,
}

/// An order to probe one server, until `ended`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProbeTarget {
    pub backend: Arc<Backend>,
    /// What a probe sends and expects can change during a watch. Its kind and timing cannot.
    pub policy: Arc<ArcSwap<HealthPolicy>>,
    pub status: HealthStatus,
    pub evictable: bool,
    /// Reports that come after this are ignored.
    pub ended: CancellationToken,
    /// The server has registered again, so it may be worth a look before its backoff is over.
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

/// Where a server stands after a probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub condition: HealthStatus,
    /// The latest failure's cause, or the passes that made the server healthy.
    pub reason: Option<String>,
    pub failures: u32,
    pub failures_left: Option<u32>,
    pub passes_left: Option<u32>,
    pub next_probe: Duration,
}

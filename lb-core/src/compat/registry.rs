//! Deprecated names in [`crate::registry`].

use std::sync::Arc;

#[deprecated(note = "use `HealthStatus`")]
pub use crate::registry::HealthStatus as Condition;
#[deprecated(note = "use `upstream::Unavailable`")]
pub use crate::upstream::Unavailable;
use crate::{
    config::PoolConfig,
    metrics,
    model::{ClusterView, EventKind, NodeVerdict, PoolName, PoolView, Registration, ServerId},
    registry::{Addresses, ProbeTarget, Registry, RegistryError, Report},
    store::{ServerRecord, StoreError},
    upstream,
};

#[deprecated(note = "use `upstream::Backend`")]
pub type Backend = upstream::Backend;

#[deprecated(note = "use `upstream::RouteMatch`")]
pub struct Destination<'a> {
    pub pool: &'a std::sync::Arc<upstream::Pool>,
    /// `None` if no route matched.
    pub route: Option<&'a crate::config::Route>,
    pub timeouts: crate::config::Timeouts,
}

#[deprecated(note = "use `upstream::AddressPolicy`")]
pub type Gate = upstream::AddressPolicy;

#[deprecated(note = "use `upstream::InFlight`")]
pub type InFlight = upstream::InFlight;

#[deprecated(note = "use `upstream::Affinity`")]
pub type Pin = upstream::Affinity;

#[deprecated(note = "use `upstream::Pool`")]
pub type Pool = upstream::Pool;

#[deprecated(note = "use `metrics::HistogramSnapshot`")]
pub type Reading = metrics::HistogramSnapshot;

#[deprecated(note = "use `upstream::Snapshot`")]
pub type Snapshot = upstream::Snapshot;

#[deprecated(note = "use `metrics::HistogramTotals`")]
pub type Totals = metrics::HistogramTotals;

#[deprecated(note = "use `ProbeTarget`")]
pub type Watch = closed::Watch;

#[deprecated(note = "use `upstream::PickRequest`")]
pub type Wish<'a> = upstream::PickRequest<'a>;

/// Released structs whose fields are all public, so that they cannot be aliases of their successors.
mod closed {
    use std::sync::Arc;

    use arc_swap::ArcSwap;
    use tokio::sync::Notify;
    use tokio_util::sync::CancellationToken;

    use crate::{model::HealthPolicy, registry::HealthStatus, upstream::Backend};

    #[derive(Clone, Debug)]
    pub struct Watch {
        pub backend: Arc<Backend>,
        pub policy: Arc<ArcSwap<HealthPolicy>>,
        pub condition: HealthStatus,
        pub evictable: bool,
        pub ended: CancellationToken,
        pub nudge: Arc<Notify>,
    }
}

impl From<ProbeTarget> for closed::Watch {
    fn from(target: ProbeTarget) -> Self {
        let ProbeTarget { backend, policy, status, evictable, ended, probe_now, .. } = target;
        Self { backend, policy, condition: status, evictable, ended, nudge: probe_now }
    }
}

impl From<closed::Watch> for ProbeTarget {
    fn from(watch: closed::Watch) -> Self {
        let closed::Watch { backend, policy, condition, evictable, ended, nudge } = watch;
        Self { backend, policy, status: condition, evictable, ended, probe_now: nudge }
    }
}

impl Registry {
    #[deprecated(note = "use `address_policy`")]
    pub fn gate(&self) -> Arc<upstream::AddressPolicy> {
        self.address_policy()
    }

    #[deprecated(note = "use `emit_event`")]
    pub fn announce(&self, kind: EventKind) {
        self.emit_event(kind);
    }

    #[deprecated(note = "use `cluster`")]
    pub fn fleet(&self) -> ClusterView {
        self.cluster()
    }

    #[deprecated(note = "use `find_record`")]
    pub fn known_as(&self, registration: &Registration) -> Option<Arc<ServerRecord>> {
        self.find_record(registration)
    }

    #[deprecated(note = "use `next_probe_targets`")]
    pub async fn next_watches(&self) -> Option<Vec<closed::Watch>> {
        Some(self.next_probe_targets().await?.into_iter().map(Into::into).collect())
    }

    #[deprecated(note = "use `verdicts`")]
    pub fn opinions(&self, id: &ServerId) -> Vec<NodeVerdict> {
        self.verdicts(id)
    }

    #[deprecated(note = "use `report_probe`")]
    pub fn report(&self, watch: &closed::Watch, report: Report) {
        self.report_probe(&watch.clone().into(), report);
    }

    #[deprecated(note = "use `store_error`")]
    pub fn store_trouble(&self) -> Option<StoreError> {
        self.store_error()
    }

    #[deprecated(note = "use `mark_healthy`")]
    pub fn vouch(&self, proven: &Addresses, reason: &str) {
        self.mark_healthy(proven, reason);
    }
}

impl Registry {
    #[deprecated(note = "use `pool_settings`")]
    pub fn pool(&self, name: &PoolName) -> Result<(PoolView, PoolConfig), RegistryError> {
        self.pool_settings(name).map(|(view, settings)| (view, settings.into()))
    }
}

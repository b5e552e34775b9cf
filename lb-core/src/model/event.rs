//! Events: changes to servers, pools, routes and the balancer itself.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{PoolName, ServerId, ServerState, ServerUrl, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Event {
    /// Counts up from 1, and continues across restarts.
    pub seq: u64,
    pub at: Timestamp,
    /// The pool concerned. An event about the whole balancer, such as a start or a change of the
    /// routes, has `default`.
    pub pool: PoolName,
    #[serde(flatten)]
    pub kind: EventKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum EventKind {
    Started,
    Registered {
        server: ServerId,
        url: ServerUrl,
    },
    StateChanged {
        server: ServerId,
        from: ServerState,
        to: ServerState,
        reason: String,
    },
    ServerChanged {
        server: ServerId,
        change: String,
    },
    BreakerOpened {
        server: ServerId,
    },
    BreakerClosed {
        server: ServerId,
    },
    /// The last request of a draining server has finished.
    Drained {
        server: ServerId,
    },
    Removed {
        server: ServerId,
        reason: String,
    },
    PoolChanged {
        change: String,
    },
    RoutesChanged {
        change: String,
    },
    Reloaded,
    /// A reload failed. The balancer keeps running with its old settings.
    ReloadFailed {
        reason: String,
    },
    /// An upgrade failed. The old process keeps running, and nothing has changed.
    UpgradeFailed {
        reason: String,
    },
}

impl EventKind {
    pub fn server(&self) -> Option<&ServerId> {
        match self {
            Self::Registered { server, .. }
            | Self::StateChanged { server, .. }
            | Self::ServerChanged { server, .. }
            | Self::BreakerOpened { server }
            | Self::BreakerClosed { server }
            | Self::Drained { server }
            | Self::Removed { server, .. } => Some(server),
            Self::Started | Self::PoolChanged { .. } | Self::RoutesChanged { .. } => None,
            Self::Reloaded | Self::ReloadFailed { .. } | Self::UpgradeFailed { .. } => None,
        }
    }

    /// Whether someone requested the change. A change that the balancer detected by itself, such as
    /// a failed probe, is not an edit.
    pub fn is_edit(&self) -> bool {
        match self {
            Self::StateChanged { from, to, .. } => [from, to].contains(&&ServerState::Draining),
            Self::ServerChanged { .. } | Self::Removed { .. } => true,
            Self::PoolChanged { .. } | Self::RoutesChanged { .. } | Self::Reloaded => true,
            _ => false,
        }
    }

    pub fn is_warning(&self) -> bool {
        use ServerState::{Evicted, Unhealthy};
        matches!(
            self,
            Self::StateChanged { to: Unhealthy | Evicted, .. }
                | Self::BreakerOpened { .. }
                | Self::ReloadFailed { .. }
                | Self::UpgradeFailed { .. }
        )
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let pool = &self.pool;
        match &self.kind {
            EventKind::Started => f.write_str("the balancer started"),
            EventKind::Registered { server, url } => {
                write!(f, "{server} joined pool {pool} from {url}")
            }
            EventKind::StateChanged { server, to, reason, .. } => {
                write!(f, "{server} is {to}: {reason}")
            }
            EventKind::ServerChanged { server, change } => write!(f, "{server} changed: {change}"),
            EventKind::BreakerOpened { server } => {
                write!(f, "{server} keeps failing requests, so its breaker is open")
            }
            EventKind::BreakerClosed { server } => write!(f, "{server}'s breaker is closed again"),
            EventKind::Drained { server } => write!(f, "{server} is drained: no request is left"),
            EventKind::Removed { server, reason } => write!(f, "{server} is gone: {reason}"),
            EventKind::PoolChanged { change } => write!(f, "pool {pool} changed: {change}"),
            EventKind::RoutesChanged { change } => write!(f, "routes changed: {change}"),
            EventKind::Reloaded => f.write_str("the settings were reloaded"),
            EventKind::ReloadFailed { reason } => {
                write!(f, "the reload failed, and changed nothing: {reason}")
            }
            EventKind::UpgradeFailed { reason } => {
                write!(f, "the upgrade failed, and the old process carries on: {reason}")
            }
        }
    }
}

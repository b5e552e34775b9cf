//! The data that the server sends to a dashboard page.
//!
//! The server sorts, filters, groups and pages the data, so [`PageData`] stays small however many
//! servers there are. Each field is sent only when it has changed.

mod figures;
mod location;
mod parts;

pub use figures::{HISTORY_SECONDS, Point, TrafficStats, WINDOW_SECONDS};
use lb_core::model::{
    CertificateView, ClusterView, Event, ListenerView, NodeVerdict, ProbeRun, SampledPick,
    SampledRequest, Timestamp,
};
use leptos::{
    prelude::*,
    reactive::graph::{AnySource, ToAnySource},
};
pub use location::{Location, Page};
pub use parts::*;
use serde::{Deserialize, Serialize};

#[cfg(feature = "ssr")]
pub use super::compat::data::*;

macro_rules! page_data {
    ($($(#[$doc:meta])* $part:ident: $type:ty,)+) => {
        /// The data of one page. The fields that the page does not show are empty.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct PageData {
            $($(#[$doc])* pub $part: $type,)+
        }

        /// A message on the page's socket, and the data that comes with its HTML.
        #[derive(Clone, Debug, Default, Serialize, Deserialize)]
        pub struct Changes {
            $(
                // The tuple keeps a field that has become `None` from being read as unchanged.
                #[serde(default, skip_serializing_if = "Option::is_none")]
                pub $part: Option<($type,)>,
            )+
        }

        impl PageData {
            /// The fields that differ from `shown`, or every field if `shown` is `None`.
            pub fn changes_since(&self, shown: Option<&Self>) -> Changes {
                Changes {
                    $($part: shown.is_none_or(|old| old.$part != self.$part).then(|| (self.$part.clone(),)),)+
                }
            }
        }

        /// The page's copy of [`PageData`], with one signal for each field.
        #[derive(Clone, Copy, Default)]
        pub struct Signals {
            $(pub $part: RwSignal<$type>,)+
        }

        impl Signals {
            pub fn apply(self, changes: Changes) {
                $(if let Some((part,)) = changes.$part { self.$part.set(part); })+
            }

            pub fn sources(self) -> Vec<AnySource> {
                vec![$(self.$part.to_any_source()),+]
            }
        }
    };
}

page_data! {
    now: Timestamp,
    /// The page and query that this data is for.
    place: Location,
    setup: Setup,
    verdict: Verdict,
    /// Warnings about the balancer itself, rather than about its servers.
    warnings: Vec<String>,
    /// The whole balancer's traffic. On a server's page, that server's traffic.
    latest: Point,
    /// Oldest first.
    history: Vec<Point>,
    flow: Vec<FlowBranch>,
    pools: Paged<PoolRow>,
    listeners: Vec<ListenerView>,
    /// The first to expire comes first.
    certificates: Vec<CertificateView>,
    /// The pool's servers. On the overview, the servers that have a problem.
    servers: Paged<ServerRow>,
    pool: Option<PoolRow>,
    /// Newest first, like the lists below.
    picks: Vec<SampledPick>,
    /// The pool's servers, for the strategy simulation.
    roster: Vec<Member>,
    server: Option<ServerRow>,
    probes: Vec<ProbeRun>,
    /// Each node's verdict on the server.
    opinions: Vec<NodeVerdict>,
    /// The nodes that share the database.
    fleet: ClusterView,
    requests: Vec<SampledRequest>,
    events: Paged<Event>,
    stubs: Vec<StubCard>,
    log: Vec<(Timestamp, String)>,
    load: Option<RunProgress>,
    drill: Option<RunProgress>,
    drills: Vec<DrillScript>,
}

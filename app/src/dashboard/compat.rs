//! The names that released versions of the dashboard had, so that their users' programs still
//! compile. Nothing else in the crate uses them, and the browser bundle is built without them.

/// Deprecated names in [`crate::dashboard::data`].
pub mod data {
    use lb_core::model::SampledRequest;

    #[deprecated(note = "use `Page`")]
    pub use crate::dashboard::data::Page as Screen;
    use crate::dashboard::data::{
        Diagnosis, DrillScript, FlowBranch, FlowNode, Location, PAGE_SIZE, PageData, RunProgress,
        ServerRow, StubRegistration, Tone, TrafficStats,
    };

    #[deprecated(note = "use `PageData`")]
    pub type Board = PageData;

    #[deprecated(note = "use `FlowBranch`")]
    pub type Branch = FlowBranch;

    #[deprecated(note = "use `TrafficStats`")]
    pub type Figures = TrafficStats;

    #[deprecated(note = "use `StubRegistration`")]
    pub type Listing = StubRegistration;

    #[deprecated(note = "use `FlowNode`")]
    pub type Node = FlowNode;

    #[deprecated(note = "use `Location`")]
    pub type Place = Location;

    #[deprecated(note = "use `RunProgress`")]
    pub type Progress = RunProgress;

    #[deprecated(note = "use `ServerRow`")]
    pub type Row = ServerRow;

    #[deprecated(note = "use `DrillScript`")]
    pub type Script = DrillScript;

    #[deprecated(note = "use `Diagnosis`")]
    pub type Trouble = Diagnosis;

    #[deprecated(note = "use `PAGE_SIZE`")]
    pub const PAGE: usize = PAGE_SIZE;

    impl Location {
        #[deprecated(note = "use `matches_filter`")]
        pub fn admits(&self, text: impl FnOnce() -> String, tags: &[&str]) -> bool {
            self.matches_filter(text, tags)
        }

        #[deprecated(note = "use `matches_request`")]
        pub fn admits_request(&self, request: &SampledRequest) -> bool {
            self.matches_request(request)
        }
    }

    impl ServerRow {
        #[deprecated(note = "use `status`")]
        pub fn standing(&self) -> (Tone, &str) {
            self.status()
        }
    }
}

/// Deprecated names in [`crate::dashboard`].
pub mod root {
    use leptos::prelude::AnyView;

    use crate::dashboard::logo;

    #[deprecated(note = "use `logo`")]
    pub fn emblem() -> AnyView {
        logo()
    }

    /// The old name of [`crate::dashboard::format`].
    pub mod words {
        use std::time::Duration;

        use lb_core::model::{NodeName, NodeVerdict, NodeView, PoolView, ServerView, Timestamp};

        use crate::dashboard::format;

        #[deprecated(note = "use `format::time_of_day`")]
        pub fn clock(at: Timestamp, now: Timestamp, zone: Option<i64>) -> String {
            format::time_of_day(at, now, zone)
        }

        #[deprecated(note = "use `format::count`")]
        pub fn count(number: u64) -> String {
            format::count(number)
        }

        #[deprecated(note = "use `format::verdict_reason`")]
        pub fn grounds(view: &NodeVerdict) -> String {
            format::verdict_reason(view)
        }

        #[deprecated(note = "use `format::healthy_count`")]
        pub fn healthy(pool: &PoolView) -> String {
            format::healthy_count(pool)
        }

        #[deprecated(note = "use `format::duration`")]
        pub fn length(time: Duration) -> String {
            format::duration(time)
        }

        #[deprecated(note = "use `format::micros`")]
        pub fn micros(micros: u32) -> String {
            format::micros(micros)
        }

        #[deprecated(note = "use `format::millis`")]
        pub fn millis(millis: f64) -> String {
            format::millis(millis)
        }

        #[deprecated(note = "use `format::node_names`")]
        pub fn names(nodes: &[NodeName]) -> String {
            format::node_names(nodes)
        }

        #[deprecated(note = "use `format::number`")]
        pub fn number(value: f64) -> String {
            format::number(value)
        }

        #[deprecated(note = "use `format::server_outlook`")]
        pub fn outlook(server: &ServerView, now: Timestamp) -> Option<String> {
            format::server_outlook(server, now)
        }

        #[deprecated(note = "use `format::percent`")]
        pub fn percent(share: f64) -> String {
            format::percent(share)
        }

        #[deprecated(note = "use `format::plural`")]
        pub fn plural(number: impl TryInto<u64>, one: &str, many: &str) -> String {
            format::plural(number, one, many)
        }

        #[deprecated(note = "use `format::node_status`")]
        pub fn presence(node: &NodeView, now: Timestamp) -> String {
            format::node_status(node, now)
        }

        #[deprecated(note = "use `format::sentence`")]
        pub fn sentence(clause: &str) -> String {
            format::sentence(clause)
        }

        #[deprecated(note = "use `format::share`")]
        pub fn share(share: Option<f64>) -> String {
            format::share(share)
        }
    }
}

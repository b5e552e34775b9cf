//! A frame is a snapshot of every pool and server, with their traffic and their problems.

use std::collections::HashMap;

use lb_core::model::{
    ClusterView, PoolName, PoolView, ServerId, ServerState, ServerView, Timestamp,
};
use stub_sdk::StubInfo;

use super::{
    pool::Pool,
    rates::Rates,
    verdict::{verdict, with_cluster},
};
use crate::dashboard::data::{Point, ServerRow, Verdict};

#[derive(Default)]
pub struct Frame {
    pub now: Timestamp,
    pub latest: Point,
    pub verdict: Verdict,
    pub pools: Vec<Pool>,
    pub stubs: Vec<StubInfo>,
    pub cluster: ClusterView,
}

impl Frame {
    pub(super) fn new(
        now: Timestamp,
        pools: Vec<PoolView>,
        servers: Vec<ServerView>,
        stubs: Vec<StubInfo>,
        cluster: ClusterView,
        rates: &Rates,
        is_slow: impl Fn(&ServerId) -> bool,
    ) -> Self {
        let count = servers.len() as u32;
        let healthy =
            servers.iter().filter(|server| server.state == ServerState::Healthy).count() as u32;
        let mut members: HashMap<PoolName, Vec<ServerView>> = HashMap::new();
        for server in servers {
            members.entry(server.pool.clone()).or_default().push(server);
        }
        let pool = |view: PoolView| {
            Pool::new(members.remove(&view.name).unwrap_or_default(), view, rates, &is_slow, now)
        };
        let pools: Vec<_> = pools.into_iter().map(pool).collect();
        let latest = Point { healthy, servers: count, ..rates.latest };
        let verdict = with_cluster(verdict(&pools, &latest.figures), &cluster);
        Self { now, latest, verdict, pools, stubs, cluster }
    }

    pub fn servers(&self) -> impl Iterator<Item = &ServerRow> {
        self.pools.iter().flat_map(|pool| &pool.servers)
    }
}

#[cfg(test)]
pub mod example {
    use serde_json::{Value, from_value, json};

    use super::*;

    /// A healthy server in pool `default`, with `fields` overriding the defaults.
    pub fn server(id: &str, fields: Value) -> ServerView {
        let mut server = json!({
            "id": id, "url": "127.0.0.1:1", "pool": "default", "weight": 1, "state": "healthy",
            "reason": "status 503", "since": Timestamp::default(), "breaker": "closed", "warming": false,
            "in_flight": 0, "requests": 0, "failures": 0, "backup": false, "labels": {},
            "source": "registered", "edited": [], "check": "", "registered_at": Timestamp::default(),
        });
        server.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        from_value(server).unwrap()
    }

    /// A server whose id begins with `slow` only times out.
    pub fn frame(servers: Vec<ServerView>) -> Frame {
        let names: std::collections::BTreeSet<_> =
            servers.iter().map(|server| server.pool.clone()).collect();
        let pool = |name| {
            let pool = json!({"name": name, "strategy": "weighted-random", "when_exhausted": "fail",
                "servers": 0, "healthy": 0, "routed": true, "edited": []});
            from_value(pool).unwrap()
        };
        let pools = names.into_iter().map(pool).collect();
        Frame::new(
            Timestamp::default(),
            pools,
            servers,
            Vec::new(),
            ClusterView::default(),
            &Rates::default(),
            |id| id.as_str().starts_with("slow"),
        )
    }

    #[test]
    fn only_eligible_servers_have_an_expected_share() {
        let shares = |state| {
            let frame = frame(vec![
                server("a", json!({"weight": 3, "state": state})),
                server("b", json!({"state": state})),
                server("c", json!({"breaker": "open"})),
                server("d", json!({"backup": true})),
            ]);
            Vec::from_iter(frame.servers().map(|row| row.due.unwrap()))
        };
        assert_eq!(
            [shares("healthy"), shares("draining")],
            [[0.75, 0.25, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0]]
        );
    }

    #[test]
    fn slow_servers_have_an_expected_share_only_while_no_server_is_healthy() {
        let shares = |other| {
            let frame = frame(vec![
                server("slow-1", json!({"weight": 3, "state": "unhealthy"})),
                server("slow-2", json!({"state": "pending"})),
                server("other", other),
            ]);
            Vec::from_iter(frame.servers().map(|row| row.due.unwrap()))
        };
        assert_eq!(shares(json!({})), [0.0, 0.0, 1.0]);
        assert_eq!(shares(json!({"state": "unhealthy"})), [0.75, 0.25, 0.0]);
        assert_eq!(shares(json!({"weight": 0})), [0.75, 0.25, 0.0]);
    }
}

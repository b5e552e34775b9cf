//! One node of a cluster, fed with the other nodes' writes and heartbeats.

use std::sync::Arc;

use super::{
    super::{
        commit::Cluster,
        state::{ClusterState, LocalConfig},
    },
    *,
};
use crate::{
    model::NodeState,
    store::{
        ChangeSet, Eviction, HealthReport, HealthReports, Heartbeat, NodeInfo, Peer, SharedServer,
    },
};

impl Harness {
    fn in_cluster(yaml: &str) -> Self {
        let (mut harness, config) =
            (Self::configured(yaml), BalancerConfig::parse(yaml.as_bytes()).unwrap());
        let declared = reconcile(&Contents::default(), &config, harness.now.wall).declared;
        harness.state.cluster = Some(ClusterState::new(LocalConfig::new(&config, declared), None));
        harness.sweep = Cluster::sweep;
        harness
    }

    fn read(&mut self, revision: u64, server: &str, stored: Option<SharedServer>) {
        let changes =
            ChangeSet { revision, servers: vec![(id(server), stored)], ..ChangeSet::default() };
        self.state.apply_changes(changes, self.now);
        self.publish();
    }

    fn update_peers(&mut self, peers: &[Peer]) {
        self.state.update_peers(peers.to_vec(), self.now);
        self.state.evict_by_consensus(self.now);
    }

    fn stored(&self, body: Value) -> SharedServer {
        let record = self.state.catalog.registered(registration(body), self.now.wall).unwrap();
        SharedServer { record, eviction: None, lease_expired: false, is_leaving: false }
    }
}

/// A live node, and its report on server `a` at `revision`.
fn peer(name: &str, revision: u64, report: Option<(ServerState, bool)>) -> Peer {
    let report = report.map(|(state, would_evict)| HealthReport {
        state,
        reason: "refused".into(),
        would_evict,
    });
    let reports =
        Arc::new(HealthReports(report.map(|it| (id("a"), it.into())).into_iter().collect()));
    let (version, listen, admin, started_at) = Default::default();
    Peer {
        info: NodeInfo { name: name.parse().unwrap(), version, listen, admin, started_at },
        heartbeat: Heartbeat { reports, revision, ..Heartbeat::default() },
        is_this: false,
        state: NodeState::Live,
        silent_for: Duration::ZERO,
        is_voter: true,
    }
}

const WOULD_EVICT: Option<(ServerState, bool)> = Some((Unhealthy, true));

#[test]
fn an_eviction_needs_a_current_report_from_every_voter() {
    let mut harness = Harness::in_cluster("");
    harness.read(5, "a", Some(harness.stored(json!({"id": "a", "url": "a"}))));
    harness.probe("a", HealthStatus::Unhealthy);
    harness.update_peers(&[peer("x", 5, WOULD_EVICT)]);
    assert_eq!(harness.state_of("a"), Some(Unhealthy), "this node has not given it up");

    harness.probe("a", HealthStatus::Evicted);
    for last in
        [peer("y", 5, None), peer("y", 5, Some((Unhealthy, false))), peer("y", 4, WOULD_EVICT)]
    {
        harness.update_peers(&[peer("x", 5, WOULD_EVICT), last]);
        assert_eq!(harness.state_of("a"), Some(Unhealthy));
    }
    harness
        .update_peers(&[peer("x", 5, WOULD_EVICT), Peer { is_voter: false, ..peer("y", 5, None) }]);
    assert!(
        harness.state_of("a") == Some(Evicted)
            && harness.state.unsaved_evictions.contains(&id("a"))
    );
}

#[test]
fn registering_again_clears_this_node_s_vote_and_leaving_does_not() {
    let (mut harness, body) = (Harness::in_cluster(""), json!({"id": "a", "url": "a"}));
    harness.run([register(body.clone())]);
    harness.probe("a", HealthStatus::Evicted);
    assert!(harness.renew(&registration(body.clone())).is_none());
    harness.run([register(body)]);
    harness.update_peers(&[peer("x", 0, WOULD_EVICT)]);
    assert_eq!(harness.state_of("a"), Some(Pending));

    harness.run([Command::Leave(id("a"))]);
    harness.probe("a", HealthStatus::Evicted);
    assert!(harness.state.heartbeat().reports.0[&id("a")].would_evict);
    harness.update_peers(&[peer("x", 0, WOULD_EVICT)]);
    assert_eq!(harness.state_of("a"), Some(Evicted));
}

#[test]
fn a_node_that_finds_a_server_healthy_undoes_an_eviction_but_not_a_lease_expiry() {
    let mut harness = Harness::in_cluster("");
    let stored = harness.stored(json!({"id": "a", "url": "a", "ttl": "1s"}));
    harness.read(1, "a", Some(stored.clone()));
    harness.probe("a", HealthStatus::Healthy);
    harness.wait(HOUR);
    let eviction =
        Some(Eviction { at: harness.now.wall, reason: "refused".into(), in_outage: false });
    harness.read(2, "a", Some(SharedServer { eviction: eviction.clone(), ..stored.clone() }));
    assert_eq!(harness.picks(1), "a");
    assert!(harness.stage([]).writes.iter().any(|it| matches!(it, Write::SetEviction(_, None))));

    harness.read(4, "a", Some(SharedServer { eviction, lease_expired: true, ..stored.clone() }));
    assert!(harness.state_of("a") == Some(Evicted) && harness.state.unsaved_evictions.is_empty());
    harness.read(5, "a", Some(stored));
    assert_eq!(harness.state_of("a"), Some(Pending));
}

#[test]
fn a_drain_waits_for_each_node_to_say_that_it_has_finished() {
    let mut harness = Harness::in_cluster("");
    let stored = harness.stored(json!({"id": "a", "url": "a"}));
    harness.read(7, "a", Some(SharedServer { is_leaving: true, ..stored }));
    harness.update_peers(&[
        peer("behind", 6, None),
        peer("busy", 7, Some((Draining, false))),
        peer("done", 7, None),
    ]);
    assert_eq!(json!(harness.server("a").busy_nodes), json!(["behind", "busy"]));
}

#[test]
fn config_file_servers_are_local_to_their_node_and_share_only_their_edits() {
    let mut harness =
        Harness::in_cluster("pools: {default: {servers: [{id: a, url: mine, weight: 2}]}}");
    let mut theirs = harness.stored(json!({"id": "a", "url": "theirs"}));
    (theirs.record.source, theirs.record.edits.drain) = (Source::Config, Some(true));
    harness.read(1, "a", Some(theirs.clone()));
    let a = harness.server("a");
    assert_eq!((&*a.url.to_string(), a.weight, a.state), ("http://mine:80", 2.into(), Draining));
    harness.read(2, "a", None);
    assert_eq!(harness.state_of("a"), Some(Pending));

    theirs.record.id = id("b");
    harness.read(3, "b", Some(theirs));
    assert_eq!(harness.state_of("b"), None);
}

/// A node on which server `a` has passed, and then failed.
fn with_failed_server() -> (Harness, SharedServer) {
    let mut harness = Harness::in_cluster("");
    let row = harness.stored(json!({"id": "a", "url": "a"}));
    harness.read(1, "a", Some(row.clone()));
    harness.wait(HOUR);
    harness.probe("a", HealthStatus::Healthy);
    harness.probe("a", HealthStatus::Unhealthy);
    (harness, row)
}

#[test]
fn a_row_that_lacks_an_unsaved_loss_of_the_address_does_not_revive_the_server() {
    let (mut harness, row) = with_failed_server();
    harness.read(2, "b", Some(harness.stored(json!({"id": "b", "pool": "blog", "url": "a"}))));
    harness.read(3, "a", Some(row.clone()));
    assert_eq!(harness.state_of("a"), Some(Evicted));
    assert!(harness.state.unsaved_evictions.contains(&id("a")));
    harness.run([]);
    harness.read(4, "a", Some(row));
    assert_eq!(harness.state_of("a"), Some(Pending), "once that is saved, this is a registration");
}

#[test]
fn a_node_undoes_the_loss_of_an_address_only_if_the_server_has_just_registered_with_it() {
    for (has_registered, state) in [(true, Unhealthy), (false, Evicted)] {
        let (mut harness, row) = with_failed_server();
        if has_registered {
            harness.renew(&registration(json!({"id": "a", "url": "a"}))).unwrap();
        }
        let eviction = Some(Eviction::address_taken(&id("b"), harness.now.wall));
        harness.read(2, "a", Some(SharedServer { eviction, ..row }));
        assert_eq!(harness.state_of("a"), Some(state));
        assert_eq!(harness.state.unsaved_evictions.contains(&id("a")), has_registered);
    }
}

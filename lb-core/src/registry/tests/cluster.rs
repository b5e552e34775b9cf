//! One node of several, told what the others have written and said.

use std::sync::Arc;

use super::{
    super::state::cluster::{Fleet, OwnFile},
    *,
};
use crate::{
    model::NodeState,
    store::{Doubt, Eviction, News, NodeInfo, Outlook, Peer, Presence, SharedServer},
};

impl Bench {
    fn in_fleet(yaml: &str) -> Self {
        let (mut bench, config) = (Self::configured(yaml), Config::parse(yaml.as_bytes()).unwrap());
        let declared = reconcile(&Contents::default(), &config, bench.now.wall).declared;
        bench.state.fleet = Some(Fleet::new(OwnFile::new(&config, declared)));
        bench
    }

    fn read(&mut self, revision: u64, server: &str, stored: Option<SharedServer>) {
        let news = News { revision, servers: vec![(id(server), stored)], ..News::default() };
        self.state.absorb(news, self.now);
        self.publish();
    }

    fn hear(&mut self, peers: &[Peer]) {
        self.state.hear(peers.to_vec(), self.now);
        self.state.evict_given_up(self.now);
    }

    fn stored(&self, body: Value) -> SharedServer {
        let record = self.state.catalog.registered(registration(body), self.now.wall).unwrap();
        SharedServer { record, eviction: None, has_lapsed: false, is_leaving: false }
    }
}

/// A live node, and what it said of server `a` at `revision`.
fn peer(name: &str, revision: u64, doubt: Option<(ServerState, bool)>) -> Peer {
    let doubt =
        doubt.map(|(state, would_evict)| Doubt { state, reason: "refused".into(), would_evict });
    let outlook = Arc::new(Outlook(doubt.map(|it| (id("a"), it.into())).into_iter().collect()));
    let (version, listen, admin, started_at) = Default::default();
    Peer {
        introduction: NodeInfo { name: name.parse().unwrap(), version, listen, admin, started_at },
        presence: Presence { outlook, revision, ..Presence::default() },
        is_this: false,
        state: NodeState::Live,
        silent_for: Duration::ZERO,
        has_say: true,
    }
}

const GIVEN_UP: Option<(ServerState, bool)> = Some((Unhealthy, true));

#[test]
fn an_eviction_needs_a_current_word_from_every_node_that_has_a_say() {
    let mut bench = Bench::in_fleet("");
    bench.read(5, "a", Some(bench.stored(json!({"id": "a", "url": "a"}))));
    bench.probe("a", Condition::Unhealthy);
    bench.hear(&[peer("x", 5, GIVEN_UP)]);
    assert_eq!(bench.state_of("a"), Some(Unhealthy), "this node has not given it up");

    bench.probe("a", Condition::Evicted);
    for last in [peer("y", 5, None), peer("y", 5, Some((Unhealthy, false))), peer("y", 4, GIVEN_UP)]
    {
        bench.hear(&[peer("x", 5, GIVEN_UP), last]);
        assert_eq!(bench.state_of("a"), Some(Unhealthy));
    }
    bench.hear(&[peer("x", 5, GIVEN_UP), Peer { has_say: false, ..peer("y", 5, None) }]);
    assert!(bench.state_of("a") == Some(Evicted) && bench.state.unsaved.contains(&id("a")));
}

#[test]
fn registering_again_takes_this_node_s_word_back_and_leaving_does_not() {
    let (mut bench, body) = (Bench::in_fleet(""), json!({"id": "a", "url": "a"}));
    bench.run([register(body.clone())]);
    bench.probe("a", Condition::Evicted);
    assert!(bench.renew(&registration(body.clone())).is_none());
    bench.run([register(body)]);
    bench.hear(&[peer("x", 0, GIVEN_UP)]);
    assert_eq!(bench.state_of("a"), Some(Pending));

    bench.run([Command::Leave(id("a"))]);
    bench.probe("a", Condition::Evicted);
    assert!(bench.state.presence().outlook.0[&id("a")].would_evict);
    bench.hear(&[peer("x", 0, GIVEN_UP)]);
    assert_eq!(bench.state_of("a"), Some(Evicted));
}

#[test]
fn a_node_that_finds_a_server_healthy_undoes_an_eviction_but_not_a_lapse() {
    let mut bench = Bench::in_fleet("");
    let stored = bench.stored(json!({"id": "a", "url": "a", "ttl": "1s"}));
    bench.read(1, "a", Some(stored.clone()));
    bench.probe("a", Condition::Healthy);
    bench.wait(HOUR);
    let eviction =
        Some(Eviction { at: bench.now.wall, reason: "refused".into(), in_outage: false });
    bench.read(2, "a", Some(SharedServer { eviction: eviction.clone(), ..stored.clone() }));
    assert_eq!(bench.picks(1), "a");
    assert!(bench.stage([]).writes.iter().any(|it| matches!(it, Write::SetEviction(_, None))));

    bench.read(4, "a", Some(SharedServer { eviction, has_lapsed: true, ..stored.clone() }));
    assert!(bench.state_of("a") == Some(Evicted) && bench.state.unsaved.is_empty());
    bench.read(5, "a", Some(stored));
    assert_eq!(bench.state_of("a"), Some(Pending));
}

#[test]
fn a_drain_waits_for_each_node_to_say_that_it_has_finished() {
    let mut bench = Bench::in_fleet("");
    let stored = bench.stored(json!({"id": "a", "url": "a"}));
    bench.read(7, "a", Some(SharedServer { is_leaving: true, ..stored }));
    bench.hear(&[
        peer("behind", 6, None),
        peer("busy", 7, Some((Draining, false))),
        peer("done", 7, None),
    ]);
    assert_eq!(json!(bench.server("a").busy_nodes), json!(["behind", "busy"]));
}

#[test]
fn a_file_s_servers_are_its_own_node_s_and_share_only_their_edits() {
    let mut bench = Bench::in_fleet("pools: {default: {servers: [{id: a, url: mine, weight: 2}]}}");
    let mut theirs = bench.stored(json!({"id": "a", "url": "theirs"}));
    (theirs.record.source, theirs.record.edits.drain) = (Source::Config, Some(true));
    bench.read(1, "a", Some(theirs.clone()));
    let a = bench.server("a");
    assert_eq!((&*a.url.to_string(), a.weight, a.state), ("http://mine:80", 2.into(), Draining));
    bench.read(2, "a", None);
    assert_eq!(bench.state_of("a"), Some(Pending));

    theirs.record.id = id("b");
    bench.read(3, "b", Some(theirs));
    assert_eq!(bench.state_of("b"), None);
}

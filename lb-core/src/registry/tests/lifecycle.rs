//! Registrations, edits, leases and evictions.

use super::*;

#[test]
fn two_registrations_of_one_address_in_a_batch_make_one_server() {
    let mut bench = Bench::new();
    let answers = bench.run([register(json!({"url": "a:1"})), register(json!({"url": "A:1/"}))]);
    let created: Vec<_> = answers.into_iter().map(|answer| answer.unwrap().created).collect();
    assert_eq!(created, [true, false]);
    assert_eq!(bench.state.servers(bench.now).len(), 1);
}

#[test]
fn a_failed_write_changes_nothing() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    let before = bench.state.servers(bench.now);
    let batch = bench.stage([
        register(json!({"url": "c"})),
        edit("a", json!({"weight": 9})),
        Command::Remove(id("a")),
    ]);
    let answers = batch.undo(&mut bench.state, &StoreError::InUse { name: "x".into() });
    assert!(answers.iter().all(|(_, answer)| matches!(answer, Err(RegistryError::Store(_)))));
    assert_eq!(bench.state.servers(bench.now), before);
    assert!(bench.run([register(json!({"url": "c"}))]).remove(0).unwrap().created);
    assert!(bench.renew(&registration(json!({"id": "a", "url": "a"}))).is_some());
}

#[test]
fn a_server_that_moves_is_probed_afresh_and_its_old_probe_is_ignored() {
    let mut bench = Bench::with_healthy(&["a"]);
    let old_watch = bench.watch("a").unwrap();
    bench.run([register(json!({"id": "a", "url": "elsewhere"}))]);
    bench.report(&old_watch, Condition::Healthy);
    assert_eq!((bench.state_of("a"), bench.picks(1)), (Some(Pending), String::new()));
}

#[test]
fn registering_again_keeps_an_operators_edits() {
    let mut bench = Bench::with_healthy(&["a"]);
    bench.run([edit("a", json!({"weight": 7, "drain": true}))]);
    bench.run([register(json!({"id": "a", "url": "a", "weight": 2}))]);
    let view = bench.server("a");
    assert_eq!((view.weight, view.state), (7.into(), Draining));
    assert!(bench.watch("a").is_none());

    bench.run([edit("a", json!({"weight": null, "drain": false}))]);
    let view = bench.server("a");
    assert_eq!((view.weight, view.state, view.edited.len()), (2.into(), Pending, 0));
}

#[test]
fn a_lease_lapses_unless_it_is_renewed() {
    let mut bench = Bench::new();
    let body = json!({"id": "a", "url": "a", "ttl": "2h"});
    bench.run([register(body.clone())]);
    bench.probe("a", Condition::Healthy);
    for _ in 0..3 {
        bench.wait(HOUR);
        bench.renew(&registration(body.clone())).unwrap();
    }
    assert_eq!(bench.state_of("a"), Some(Healthy));
    bench.wait(2 * HOUR);
    assert_eq!(bench.state_of("a"), Some(Evicted));
    assert!(bench.watch("a").is_none(), "a lapsed server must not rejoin by a probe");
    bench.run([register(body)]);
    assert_eq!(bench.state_of("a"), Some(Pending));
}

#[test]
fn an_evicted_server_is_listed_for_a_day() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.probe("a", Condition::Evicted);
    bench.wait(23 * HOUR);
    assert_eq!(bench.state_of("a"), Some(Evicted));
    bench.wait(HOUR);
    assert_eq!((bench.state_of("a"), bench.state_of("b")), (None, Some(Healthy)));
}

#[test]
fn only_servers_evicted_in_an_outage_are_still_probed() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.probe("a", Condition::Unhealthy);
    bench.probe("a", Condition::Evicted);
    bench.probe("b", Condition::Unhealthy);
    bench.probe("b", Condition::Evicted);
    assert!(bench.watch("a").is_none());
    bench.probe("b", Condition::Healthy);
    assert_eq!(bench.picks(2), "bb");
}

#[test]
fn pools_are_bounded_and_go_with_their_last_server() {
    let mut bench = Bench::new();
    let join =
        |n: usize| register(json!({"id": format!("s{n}"), "url": "a", "pool": format!("p{n}")}));
    let limit = crate::config::MAX_POOLS;
    bench.run((0..limit).map(join));
    assert_eq!(bench.run([join(limit)]).remove(0).err(), Some(RegistryError::TooManyPools));
    bench.run([Command::Remove(id("s0"))]);
    assert!(bench.state.pools.get(&"p0".parse().unwrap()).is_none());
    assert!(bench.run([join(limit)]).remove(0).is_ok());
}

#[test]
fn a_server_with_no_weight_does_not_hide_an_outage() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("b", json!({"weight": 0}))]);
    bench.probe("a", Condition::Unhealthy);
    bench.probe("a", Condition::Evicted);
    assert!(bench.watch("a").is_some());
}

#[test]
fn a_new_probe_header_reaches_the_prober_without_restarting_it() {
    let mut bench = Bench::with_healthy(&["a"]);
    let watch = bench.watch("a").unwrap();
    bench.run([register(json!({"url": "a", "health": {"headers": {"token": "2"}}}))]);
    assert!(!watch.ended.is_cancelled());
    assert!(watch.policy.load().http.headers.iter().eq([("token", "2")]));
    bench.run([register(json!({"url": "a", "health": {"interval": "1h"}}))]);
    assert!(watch.ended.is_cancelled());
}

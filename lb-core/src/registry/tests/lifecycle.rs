//! Registrations, edits, leases and evictions.

use super::*;

#[test]
fn two_registrations_of_one_address_in_a_batch_make_one_server() {
    let mut harness = Harness::new();
    let responses =
        harness.run([register(json!({"url": "a:1"})), register(json!({"url": "A:1/"}))]);
    let created: Vec<_> = responses.into_iter().map(|result| result.unwrap().created).collect();
    assert_eq!(created, [true, false]);
    assert_eq!(harness.state.servers(harness.now).len(), 1);
}

#[test]
fn a_failed_write_changes_nothing() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    let before = harness.state.servers(harness.now);
    let batch = harness.stage([
        register(json!({"url": "c"})),
        edit("a", json!({"weight": 9})),
        Command::Remove(id("a")),
    ]);
    let responses =
        batch.undo(&mut harness.state, &StoreError::InUse { name: "x".into() }, harness.now);
    assert!(responses.iter().all(|(_, result)| matches!(result, Err(RegistryError::Store(_)))));
    assert_eq!(harness.state.servers(harness.now), before);
    assert!(harness.run([register(json!({"url": "c"}))]).remove(0).unwrap().created);
    assert!(harness.renew(&registration(json!({"id": "a", "url": "a"}))).is_some());
}

#[test]
fn a_server_that_moves_is_probed_afresh_and_its_old_probe_is_ignored() {
    let mut harness = Harness::with_healthy(&["a"]);
    let old_target = harness.probe_target("a").unwrap();
    harness.run([register(json!({"id": "a", "url": "elsewhere"}))]);
    harness.report(&old_target, HealthStatus::Healthy);
    assert_eq!((harness.state_of("a"), harness.picks(1)), (Some(Pending), String::new()));
}

#[test]
fn registering_again_keeps_an_operators_edits() {
    let mut harness = Harness::with_healthy(&["a"]);
    harness.run([edit("a", json!({"weight": 7, "drain": true}))]);
    harness.run([register(json!({"id": "a", "url": "a", "weight": 2}))]);
    let view = harness.server("a");
    assert_eq!((view.weight, view.state), (7.into(), Draining));
    assert!(harness.probe_target("a").is_none());

    harness.run([edit("a", json!({"weight": null, "drain": false}))]);
    let view = harness.server("a");
    assert_eq!((view.weight, view.state, view.edited.len()), (2.into(), Pending, 0));
}

#[test]
fn a_lease_expires_unless_it_is_renewed() {
    let mut harness = Harness::new();
    let body = json!({"id": "a", "url": "a", "ttl": "2h"});
    harness.run([register(body.clone())]);
    harness.probe("a", HealthStatus::Healthy);
    for _ in 0..3 {
        harness.wait(HOUR);
        harness.renew(&registration(body.clone())).unwrap();
    }
    assert_eq!(harness.state_of("a"), Some(Healthy));
    harness.wait(2 * HOUR);
    assert_eq!(harness.state_of("a"), Some(Evicted));
    assert!(harness.probe_target("a").is_none(), "a lapsed server must not rejoin by a probe");
    harness.run([register(body)]);
    assert_eq!(harness.state_of("a"), Some(Pending));
}

#[test]
fn an_evicted_server_is_listed_for_a_day() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.probe("a", HealthStatus::Evicted);
    harness.wait(23 * HOUR);
    assert_eq!(harness.state_of("a"), Some(Evicted));
    harness.wait(HOUR);
    assert_eq!((harness.state_of("a"), harness.state_of("b")), (None, Some(Healthy)));
}

#[test]
fn only_servers_evicted_in_an_outage_are_still_probed() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.probe("a", HealthStatus::Unhealthy);
    harness.probe("a", HealthStatus::Evicted);
    harness.probe("b", HealthStatus::Unhealthy);
    harness.probe("b", HealthStatus::Evicted);
    assert!(harness.probe_target("a").is_none());
    harness.probe("b", HealthStatus::Healthy);
    assert_eq!(harness.picks(2), "bb");
}

#[test]
fn pools_are_bounded_and_go_with_their_last_server() {
    let mut harness = Harness::new();
    let join =
        |n: usize| register(json!({"id": format!("s{n}"), "url": "a", "pool": format!("p{n}")}));
    let limit = crate::config::MAX_POOLS;
    harness.run((0..limit).map(join));
    assert_eq!(harness.run([join(limit)]).remove(0).err(), Some(RegistryError::TooManyPools));
    harness.run([Command::Remove(id("s0"))]);
    assert!(harness.state.pools.get(&"p0".parse().unwrap()).is_none());
    assert!(harness.run([join(limit)]).remove(0).is_ok());
}

#[test]
fn a_server_with_no_weight_does_not_hide_an_outage() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.run([edit("b", json!({"weight": 0}))]);
    harness.probe("a", HealthStatus::Unhealthy);
    harness.probe("a", HealthStatus::Evicted);
    assert!(harness.probe_target("a").is_some());
}

#[test]
fn a_new_probe_header_reaches_the_prober_without_restarting_it() {
    let mut harness = Harness::with_healthy(&["a"]);
    let probe_target = harness.probe_target("a").unwrap();
    harness.run([register(json!({"url": "a", "health": {"headers": {"token": "2"}}}))]);
    assert!(!probe_target.ended.is_cancelled());
    assert!(probe_target.policy.load().http.headers.iter().eq([("token", "2")]));
    harness.run([register(json!({"url": "a", "health": {"interval": "1h"}}))]);
    assert!(probe_target.ended.is_cancelled());
}

#[test]
fn a_registration_whose_write_fails_still_renews_the_lease() {
    let mut harness = Harness::new();
    let body = |weight| json!({"id": "a", "url": "a", "ttl": "2h", "weight": weight});
    harness.run([register(body(1))]);
    for _ in 0..3 {
        harness.wait(HOUR);
        assert!(harness.state.register_in_memory(&registration(body(2)), harness.now).is_none());
    }
    assert_eq!(harness.state_of("a"), Some(Pending));
}

#[test]
fn a_renewal_needs_a_write_until_the_recovery_from_an_eviction_is_stored() {
    let (mut harness, body) = (Harness::with_healthy(&["a"]), json!({"id": "a", "url": "a"}));
    harness.probe("a", HealthStatus::Unhealthy);
    harness.probe("a", HealthStatus::Evicted);
    harness.run([]);
    harness.probe("a", HealthStatus::Healthy);
    let being_written = harness.stage([]);
    assert!(harness.renew(&registration(body.clone())).is_none());
    being_written.apply(&mut harness.state, harness.now);
    assert!(harness.renew(&registration(body)).is_some());
}

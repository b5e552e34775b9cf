//! Evicted servers in a registry that is full.

use super::*;
use crate::config::MAX_POOLS;

#[test]
fn a_pool_of_evicted_servers_makes_room_for_a_new_pool() {
    let mut harness = Harness::new();
    let join =
        |n: usize| register(json!({"id": format!("s{n}"), "url": "a", "pool": format!("p{n}")}));
    harness.run((0..MAX_POOLS).map(join));
    harness.probe("s7", HealthStatus::Evicted);
    let results = harness.run([join(MAX_POOLS), join(MAX_POOLS + 1)]);
    let errors = Vec::from_iter(results.into_iter().map(Result::err));
    assert_eq!(errors, [None, Some(RegistryError::TooManyPools)]);
    assert_eq!(harness.state_of("s7"), None);
}

#[test]
fn the_work_for_a_change_does_not_grow_with_the_evicted_servers() {
    let allocated_with = |evicted: u16| {
        let mut harness = Harness::with_healthy(&["a"]);
        harness.run((1..=evicted).map(|port| register(json!({"port": port, "ttl": "1s"}))));
        harness.wait(HOUR);
        let change = || drop(harness.run([edit("a", json!({"weight": 2}))]));
        allocation_counter::measure(change).bytes_total
    };
    assert!(allocated_with(2000) < allocated_with(100) * 2);
}

#[test]
fn a_rejection_that_rests_on_a_failed_write_is_not_reported_as_a_fact() {
    let mut harness = Harness::with_healthy(&["a"]);
    let batch = harness.stage([Command::Remove(id("a")), edit("a", json!({"weight": 2}))]);
    let responses =
        batch.undo(&mut harness.state, &StoreError::InUse { name: "x".into() }, harness.now);
    let is_store_error = |(_, result): &(_, _)| matches!(result, Err(RegistryError::Store(_)));
    assert_eq!(Vec::from_iter(responses.iter().map(is_store_error)), [true, true]);
}

//! Quotas, and what a pool does when every server is unavailable or at a limit.

use super::*;

fn exhausted(when: &str) -> Harness {
    let yaml = format!("pools: {{default: {{when_exhausted: {when}}}}}");
    Harness::configured(&yaml).and_healthy(&["a", "b"])
}

#[test]
fn a_quota_runs_from_its_first_request_and_says_when_it_is_renewed() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.run([
        edit("a", json!({"quota": "3/1d"})),
        edit("b", json!({"quota": "1/h", "backup": true})),
    ]);
    harness.wait(HOUR / 2);
    assert_eq!(harness.picks(9), "aaab");
    harness.wait(HOUR / 4);
    assert_eq!(harness.pick_error(), Some(Unavailable::OutOfQuota(HOUR * 3 / 4)));
    harness.wait(HOUR);
    assert_eq!((harness.server("b").quota_left, harness.picks(9)), (Some(1), "b".to_owned()));
    harness.run([edit("a", json!({"quota": "5/1d"}))]);
    assert_eq!(harness.picks(9), "aa", "what it has had still counts");
}

#[test]
fn a_quota_is_exact_when_many_threads_pick_at_once() {
    let mut harness = Harness::with_healthy(&["a"]);
    harness.run([edit("a", json!({"quota": "10000/1d"}))]);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| harness.picks(5000));
        }
    });
    assert_eq!((harness.server("a").requests, harness.server("a").in_flight), (10_000, 0));
}

#[test]
fn limits_are_ignored_only_once_no_server_is_within_them() {
    for (when, picks) in [("fail", 2), ("healthy", 6), ("any", 6)] {
        let mut harness = exhausted(when);
        harness
            .run([edit("a", json!({"quota": "1/1d"})), edit("b", json!({"max_connections": 1}))]);
        let held: Vec<_> = (0..6).filter_map(|_| harness.pick()).collect();
        assert_eq!(held.len(), picks, "{when}");
        drop(held);
        assert_eq!(harness.picks(3), "bbb");
    }
}

#[test]
fn only_any_tries_an_unhealthy_server_and_never_one_that_is_turned_off() {
    for (when, picks) in [("fail", ""), ("healthy", ""), ("any", "aaa")] {
        let mut harness = exhausted(when).and_healthy(&["c", "d"]);
        harness.probe("d", HealthStatus::Evicted);
        harness.probe("a", HealthStatus::Unhealthy);
        assert!(!harness.picks(6).contains(['a', 'd']));
        harness.run([edit("b", json!({"drain": true})), edit("c", json!({"weight": 0}))]);
        assert_eq!(harness.picks(3), picks, "{when}");
    }
}

#[test]
fn a_slow_server_is_used_only_without_a_healthy_one_and_keeps_its_own_limits() {
    let mut harness = Harness::with_healthy(&["a", "b", "c"]);
    harness.run([
        edit("a", json!({"quota": "1/1d"})),
        edit("b", json!({"max_connections": 1})),
        edit("c", json!({"backup": true, "quota": "1/1d"})),
    ]);
    let time_out = |harness: &Harness, server| {
        let backend = &harness.state.entries[&id(server)].backend;
        backend.mark_connect_failed(&std::io::ErrorKind::TimedOut.into());
    };
    ["b", "c"].into_iter().for_each(|server| time_out(&harness, server));
    assert_eq!(harness.picks(3), "a");
    assert!(matches!(harness.pick_error(), Some(Unavailable::OutOfQuota(_))));
    time_out(&harness, "a");
    let held = harness.pick().unwrap();
    assert_eq!((held.backend().id(), harness.picks(3)), (&id("b"), "c".to_owned()));
    assert_eq!(harness.pick_error(), Some(Unavailable::Full));
}

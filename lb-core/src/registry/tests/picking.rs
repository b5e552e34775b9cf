//! Which server a request gets.

use super::*;

#[test]
fn backups_serve_only_when_no_other_server_can() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.run([edit("a", json!({"max_connections": 1})), edit("b", json!({"backup": true}))]);
    assert_eq!(harness.picks(3), "aaa");
    let held = harness.pick().unwrap();
    assert_eq!(harness.picks(2), "bb");
    held.backend().mark_unreachable("connection refused".into());
    drop(held);
    assert_eq!(harness.picks(2), "bb");
}

#[test]
fn shares_hold_when_many_threads_pick_at_once() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    harness.run([edit("a", json!({"weight": 3}))]);
    let (pool, now) = (harness.pool(), harness.now.instant);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                (0..20_000).for_each(|_| drop(pool.pick(PickRequest::default(), now).unwrap()));
            });
        }
    });
    let light = harness.server("b");
    assert!(light.requests.abs_diff(20_000) <= 32, "{}", light.requests);
    assert_eq!(light.in_flight, 0);
}

impl Harness {
    /// Sends `count` requests, which fail on the servers whose ids are in `failing`.
    fn send(&self, count: usize, failing: &str) -> String {
        let send = |mut request: InFlight| {
            let id = request.backend().id().to_string();
            if failing.contains(&id) {
                request.failed()
            } else {
                request.succeeded()
            }
            id
        };
        (0..count).filter_map(|_| self.pick()).map(send).collect()
    }

    fn share_of(&self, server: char) -> usize {
        self.picks(1000).matches(server).count() / 10
    }
}

#[test]
fn breakers_never_open_on_more_than_half_of_a_pool() {
    for (ids, max_open) in
        [(&["a"][..], 0), (&["a", "b"], 1), (&["a", "b", "c"], 1), (&["a", "b", "c", "d"], 2)]
    {
        let harness = Harness::with_healthy(ids);
        assert_eq!(harness.send(100, "abcd").len(), 100);
        let servers = harness.state.servers(harness.now);
        let open =
            servers.iter().filter(|server| server.breaker == crate::model::BreakerState::Open);
        assert_eq!(open.count(), max_open);
    }
}

#[test]
fn a_server_with_an_open_breaker_is_used_when_it_is_the_last_one() {
    let mut harness = Harness::with_healthy(&["a", "b"]);
    assert_eq!(harness.send(14, "a"), "ababababab".to_owned() + "bbbb");
    harness.probe("b", HealthStatus::Unhealthy);
    assert_eq!(harness.picks(2), "aa");
}

#[test]
fn slow_start_raises_a_new_servers_share_step_by_step() {
    let harness = Harness::configured("pools: {default: {slow_start: 100s}}").and_healthy(&["a"]);
    harness.pool().count_request(harness.now.instant);
    let mut harness = harness.and_healthy(&["b"]);
    let mut shares = Vec::new();
    for _ in 0..3 {
        shares.push((harness.share_of('b'), harness.server("b").warming));
        harness.wait(Duration::from_millis(50_010));
    }
    assert_eq!(shares, [(9, true), (33, true), (50, false)]);
}

#[test]
fn without_a_setting_only_a_busy_pool_starts_a_new_server_slowly() {
    for (in_flight, share) in [(0, 50), (7, 50), (8, 9)] {
        let harness = Harness::with_healthy(&["a"]);
        harness.pool().count_request(harness.now.instant);
        let _held: Vec<_> = (0..in_flight).map(|_| harness.pick()).collect();
        assert_eq!(harness.and_healthy(&["b"]).share_of('b'), share, "{in_flight} in flight");
    }
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_first_come_first_served_and_bounded_in_size_and_time() {
    let yaml = "pools: {default: {queue: {size: 3, timeout: 5s}}}";
    let mut harness = Harness::configured(yaml).and_healthy(&["a"]);
    harness.run([edit("a", json!({"max_connections": 1}))]);
    let start = Instant::now();
    let request = async || {
        let outcome = harness.pool().acquire(PickRequest::default(), Instant::now()).await;
        let waited = start.elapsed().as_secs();
        if outcome.is_ok() {
            tokio::time::sleep(Duration::from_millis(2050)).await;
        }
        (outcome.is_ok(), waited)
    };
    let outcomes = tokio::join!(biased; request(), request(), request(), request(), request());
    assert_eq!(outcomes, ((true, 0), (true, 2), (true, 4), (false, 5), (false, 0)));
}

#[test]
fn under_a_hash_slow_start_moves_each_key_once() {
    let yaml = "pools: {default: {strategy: uri-hash, slow_start: 100s}}";
    let harness = Harness::configured(yaml).and_healthy(&["a"]);
    harness.pool().count_request(harness.now.instant);
    let mut harness = harness.and_healthy(&["b"]);
    let mut moved = Vec::new();
    for most in [80, 300, 550] {
        let is_at_b = |key: &u32| {
            let pick_request =
                PickRequest { key: Some(&key.to_le_bytes()), ..PickRequest::default() };
            harness.pool().pick(pick_request, harness.now.instant).unwrap().backend().id()
                == &id("b")
        };
        let at_b: Vec<_> = (0..1000).filter(is_at_b).collect();
        assert!((moved.len() + 1..most).contains(&at_b.len()), "{}", at_b.len());
        assert!(moved.iter().all(|key| at_b.contains(key)));
        moved = at_b;
        harness.wait(Duration::from_secs(50));
    }
}

#[test]
fn only_a_few_picks_a_second_are_explained_and_the_others_allocate_nothing() {
    for &strategy in StrategyName::BUILT_IN {
        let mut harness = Harness::with_healthy(&["a", "b", "c"]);
        harness.edit_pool(json!({"strategy": strategy})).unwrap();
        harness.picks(100);
        let allocations =
            allocation_counter::measure(|| (0..100).for_each(|_| drop(harness.pick())));
        assert_eq!(allocations.count_total, 0, "{strategy}");
        harness.wait(Duration::from_secs(1));
        harness.picks(100);
        let pool_shared = &harness.state.pools.get(&PoolName::default()).unwrap().pool_shared;
        assert_eq!(pool_shared.pick_log.recent().len(), 16 + 4);
    }
}

#[test]
fn a_large_pool_debounces_new_servers_but_drops_failed_servers_at_once() {
    let ids: Vec<_> = (0..200).map(|n| format!("s{n}.")).collect();
    let mut harness = Harness::new();
    harness.run(ids.iter().map(|id| register(json!({"id": id, "url": "a"}))));
    harness.probe("s0.", HealthStatus::Healthy);
    assert_eq!(harness.picks(1), "s0.", "the first does not wait");
    harness.probe("s1.", HealthStatus::Healthy);
    harness.probe("s2.", HealthStatus::Healthy);
    assert_eq!(harness.picks(2), "s0.s0.");
    harness.wait(harness.state.pools.next_rebuild().unwrap() - harness.now.instant);
    harness.probe("s1.", HealthStatus::Unhealthy);
    assert_eq!(harness.picks(4), "s0.s2.s0.s2.");
}

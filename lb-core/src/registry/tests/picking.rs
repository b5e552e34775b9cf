//! Which server a request gets.

use super::*;

#[test]
fn backups_serve_only_when_no_other_server_can() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"max_connections": 1})), edit("b", json!({"backup": true}))]);
    assert_eq!(bench.picks(3), "aaa");
    let held = bench.pick().unwrap();
    assert_eq!(bench.picks(2), "bb");
    held.backend().mark_unreachable("connection refused".into());
    drop(held);
    assert_eq!(bench.picks(2), "bb");
}

#[test]
fn shares_hold_when_many_threads_pick_at_once() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"weight": 3}))]);
    let (pool, now) = (bench.pool(), bench.now.instant);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                (0..20_000).for_each(|_| drop(pool.pick(PickRequest::default(), now).unwrap()));
            });
        }
    });
    let light = bench.server("b");
    assert!(light.requests.abs_diff(20_000) <= 32, "{}", light.requests);
    assert_eq!(light.in_flight, 0);
}

impl Bench {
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
    for (ids, most_open) in
        [(&["a"][..], 0), (&["a", "b"], 1), (&["a", "b", "c"], 1), (&["a", "b", "c", "d"], 2)]
    {
        let bench = Bench::with_healthy(ids);
        assert_eq!(bench.send(100, "abcd").len(), 100);
        let servers = bench.state.servers(bench.now);
        let open =
            servers.iter().filter(|server| server.breaker == crate::model::BreakerState::Open);
        assert_eq!(open.count(), most_open);
    }
}

#[test]
fn a_server_with_an_open_breaker_is_used_when_it_is_the_last_one() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    assert_eq!(bench.send(14, "a"), "ababababab".to_owned() + "bbbb");
    bench.probe("b", Condition::Unhealthy);
    assert_eq!(bench.picks(2), "aa");
}

#[test]
fn slow_start_raises_a_newcomers_share_step_by_step() {
    let bench = Bench::configured("pools: {default: {slow_start: 100s}}").and_healthy(&["a"]);
    bench.pool().count_request(bench.now.instant);
    let mut bench = bench.and_healthy(&["b"]);
    let mut shares = Vec::new();
    for _ in 0..3 {
        shares.push((bench.share_of('b'), bench.server("b").warming));
        bench.wait(Duration::from_millis(50_010));
    }
    assert_eq!(shares, [(9, true), (33, true), (50, false)]);
}

#[test]
fn without_a_setting_only_a_busy_pool_starts_a_newcomer_slowly() {
    for (in_flight, share) in [(0, 50), (7, 50), (8, 9)] {
        let bench = Bench::with_healthy(&["a"]);
        bench.pool().count_request(bench.now.instant);
        let _held: Vec<_> = (0..in_flight).map(|_| bench.pick()).collect();
        assert_eq!(bench.and_healthy(&["b"]).share_of('b'), share, "{in_flight} in flight");
    }
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_first_come_first_served_and_bounded_in_size_and_time() {
    let yaml = "pools: {default: {queue: {size: 3, timeout: 5s}}}";
    let mut bench = Bench::configured(yaml).and_healthy(&["a"]);
    bench.run([edit("a", json!({"max_connections": 1}))]);
    let start = Instant::now();
    let request = async || {
        let outcome = bench.pool().acquire(PickRequest::default(), Instant::now()).await;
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
    let bench = Bench::configured(yaml).and_healthy(&["a"]);
    bench.pool().count_request(bench.now.instant);
    let mut bench = bench.and_healthy(&["b"]);
    let mut moved = Vec::new();
    for most in [80, 300, 550] {
        let is_at_b = |key: &u32| {
            let pick_request =
                PickRequest { key: Some(&key.to_le_bytes()), ..PickRequest::default() };
            bench.pool().pick(pick_request, bench.now.instant).unwrap().backend().id() == &id("b")
        };
        let at_b: Vec<_> = (0..1000).filter(is_at_b).collect();
        assert!((moved.len() + 1..most).contains(&at_b.len()), "{}", at_b.len());
        assert!(moved.iter().all(|key| at_b.contains(key)));
        moved = at_b;
        bench.wait(Duration::from_secs(50));
    }
}

#[test]
fn only_a_few_picks_a_second_are_explained_and_the_others_allocate_nothing() {
    for strategy in StrategyName::ALL {
        let mut bench = Bench::with_healthy(&["a", "b", "c"]);
        bench.edit_pool(json!({"strategy": strategy})).unwrap();
        bench.picks(100);
        let allocations = allocation_counter::measure(|| (0..100).for_each(|_| drop(bench.pick())));
        assert_eq!(allocations.count_total, 0, "{strategy}");
        bench.wait(Duration::from_secs(1));
        bench.picks(100);
        let pool_shared = &bench.state.pools.get(&PoolName::default()).unwrap().pool_shared;
        assert_eq!(pool_shared.pick_log.recent().len(), 16 + 4);
    }
}

#[test]
fn a_large_pool_puts_off_newcomers_briefly_but_drops_the_failed_at_once() {
    let ids: Vec<_> = (0..200).map(|n| format!("s{n}.")).collect();
    let mut bench = Bench::new();
    bench.run(ids.iter().map(|id| register(json!({"id": id, "url": "a"}))));
    bench.probe("s0.", Condition::Healthy);
    assert_eq!(bench.picks(1), "s0.", "the first does not wait");
    bench.probe("s1.", Condition::Healthy);
    bench.probe("s2.", Condition::Healthy);
    assert_eq!(bench.picks(2), "s0.s0.");
    bench.wait(bench.state.pools.next_rebuild().unwrap() - bench.now.instant);
    bench.probe("s1.", Condition::Unhealthy);
    assert_eq!(bench.picks(4), "s0.s2.s0.s2.");
}

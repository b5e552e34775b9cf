//! Which server a request gets.

use super::*;

#[test]
fn backups_serve_only_when_no_other_server_can() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"max_connections": 1})), edit("b", json!({"backup": true}))]);
    assert_eq!(bench.picks(3), "aaa");
    let held = bench.pick().unwrap();
    assert_eq!(bench.picks(2), "bb");
    held.backend().trip("connection refused".into());
    drop(held);
    assert_eq!(bench.picks(2), "bb");
}

#[test]
fn shares_hold_when_many_threads_pick_at_once() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"weight": 3}))]);
    let (pool, now) = (bench.snapshot.route("", "/").unwrap().0, bench.now.instant);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                (0..20_000).for_each(|_| drop(pool.pick(&[], now).unwrap()));
            });
        }
    });
    let light = bench.state.server(&id("b")).unwrap();
    assert!(light.requests.abs_diff(20_000) <= 32, "{}", light.requests);
    assert_eq!(light.in_flight, 0);
}

impl Bench {
    fn pool(&self) -> &Pool {
        self.snapshot.route("", "/").unwrap().0
    }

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
        let servers = bench.state.servers();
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
        shares.push((bench.share_of('b'), bench.state.server(&id("b")).unwrap().warming));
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
        let outcome = bench.pool().acquire(&[], Instant::now()).await;
        let waited = start.elapsed().as_secs();
        if outcome.is_ok() {
            tokio::time::sleep(Duration::from_millis(2050)).await;
        }
        (outcome.is_ok(), waited)
    };
    let outcomes = tokio::join!(biased; request(), request(), request(), request(), request());
    assert_eq!(outcomes, ((true, 0), (true, 2), (true, 4), (false, 5), (false, 0)));
}

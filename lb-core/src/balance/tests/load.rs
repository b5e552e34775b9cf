//! The strategies that use load and latency, tested with a simulated clock.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::*;
use crate::balance::Lease;

fn hold(pool: &Pool<usize>, count: usize) -> Vec<Lease<usize>> {
    (0..count).map(|_| pool.pick().unwrap()).collect()
}

fn in_flight(pool: &Pool<usize>) -> Vec<u32> {
    pool.servers().iter().map(|server| pool.in_flight(server.name()).unwrap()).collect()
}

#[test]
fn least_connections_fills_the_emptiest_and_an_idle_pool_is_shared_out() {
    for (strategy, idle, busy) in
        [(LeastConnections, "abcabc", [4, 4, 4]), (WeightedLeastConnections, "aabaca", [8, 2, 2])]
    {
        let pool = pool(strategy, &[4, 1, 1]);
        assert_eq!(letters(&pool, 6), idle);
        let mut held = hold(&pool, 12);
        assert_eq!(in_flight(&pool), busy);
        held.retain(|lease| lease.name() != "c");
        assert_eq!(letters(&pool, 3), "ccc");
        drop(held);
        assert_eq!(in_flight(&pool), [0; 3]);
    }
}

#[test]
fn sampled_least_connections_follows_weights_and_keeps_loads_even() {
    let weights: Vec<_> = (0..200).map(|n| f64::from(1 + n % 2)).collect();
    assert_fits(&counts(&pool(WeightedLeastConnections, &weights), 50_000), &weights);
    let pool = pool(LeastConnections, &weights);
    let _held = hold(&pool, 200 * 100);
    assert!(in_flight(&pool).iter().all(|&load| load <= 103));
}

#[test]
fn p2c_compares_two_distinct_servers() {
    let pool = pool(P2c, &[1; 3]);
    let on = |name: &str| pool.query().only(&|server| server.name() == name).pick();
    let _held = [on("a"), on("a"), on("b")];
    let counts = counts(&pool, 30_000);
    assert_eq!(counts[0], 0, "the busiest loses to either of the others");
    assert_fits(&counts[1..], &[1.0, 2.0]);
}

/// Eight clients on four servers, each sending its next request when the last is answered.
struct Simulation {
    pool: Pool<usize>,
    millis: Arc<AtomicU64>,
    /// Each request's lease, the time at which it was sent, and the time of its response.
    pending: Vec<(Lease<usize>, u64, u64)>,
}

impl Simulation {
    fn new(strategy: StrategyName) -> Self {
        let millis = Arc::new(AtomicU64::new(0));
        let clock = millis.clone();
        let pool =
            builder(strategy, &[1; 4]).clock(move || Duration::from_millis(clock.load(Relaxed)));
        Self { pool: pool.build(), millis, pending: Vec::new() }
    }

    /// Returns the share of requests that go to server a, while it takes `latency_ms` to respond
    /// and the others take 2 ms.
    fn run(&mut self, seconds: u64, latency_ms: u64, fails: bool) -> f64 {
        let mut picks = Vec::new();
        for _ in 0..seconds * 1000 {
            let now = self.millis.fetch_add(1, Relaxed) + 1;
            for (mut lease, sent, _) in self.pending.extract_if(.., |request| request.2 <= now) {
                match fails && lease.name() == "a" {
                    true => lease.failed(),
                    false => lease.answered(Duration::from_millis(now - sent)),
                }
            }
            for lease in hold(&self.pool, 8 - self.pending.len()) {
                picks.push(*lease.value());
                let ends = now + if lease.name() == "a" { latency_ms } else { 2 };
                self.pending.push((lease, now, ends));
            }
        }
        histogram(&picks, 4)[0] as f64 / picks.len() as f64
    }
}

#[test]
fn latency_avoids_a_slow_server_and_lets_it_win_traffic_back() {
    let mut simulation = Simulation::new(Latency);
    assert!(simulation.run(1, 100, false) <= 0.0025, "from a cold start");
    assert!((1e-6..=0.0025).contains(&simulation.run(30, 100, false)), "it is still tried");
    simulation.run(15, 2, false);
    assert!(simulation.run(1, 2, false) > 0.2);
    assert!(simulation.run(2, 100, false) <= 0.0025, "on turning slow");
    assert!(Simulation::new(LeastConnections).run(5, 100, false) > 0.005);
}

#[test]
fn a_server_that_fails_fast_counts_as_slow() {
    let mut simulation = Simulation::new(Latency);
    assert!(simulation.run(20, 1, true) <= 0.0025);
    simulation.run(25, 2, false);
    assert!(simulation.run(1, 2, false) > 0.2);
}

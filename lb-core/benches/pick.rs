//! The time of one pick through [`Pool`], with the start and end of its lease.

use std::{cell::LazyCell, hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use lb_core::{
    balance::{Pool, Server},
    model::StrategyName::{self, *},
};

fn pool(strategy: StrategyName, size: u16, different_weights: u16) -> Pool<()> {
    let server =
        |n: u16| Server::new(format!("s{n}"), ()).weight((1 + n % different_weights).into());
    let pool = Pool::builder(strategy, (0..size).map(server)).seed(1).build();
    // Gives the `latency` strategy samples to compare.
    for n in 0..10 * u64::from(size) {
        if let Some(mut lease) = pool.pick() {
            lease.answered(Duration::from_millis(2 + n % 7));
        }
    }
    pool
}

fn measure(criterion: &mut Criterion, group: &str, strategies: &[StrategyName], weights: u16) {
    let mut group = criterion.benchmark_group(group);
    for &strategy in strategies {
        for size in [10, 1_000, 10_000] {
            let (pool, mut key) = (LazyCell::new(|| pool(strategy, size, weights)), 0_u128);
            group.bench_function(BenchmarkId::new(strategy.as_str(), size), |bencher| {
                let pool = &*pool;
                bencher.iter(|| {
                    // Each pick has a new key, so that a hash strategy does not benefit from a warm
                    // CPU cache.
                    key += 1;
                    black_box(pool.query().key(&key.to_le_bytes()).pick())
                });
            });
        }
    }
}

fn picks(criterion: &mut Criterion) {
    measure(criterion, "10-weights", StrategyName::BUILT_IN, 10);
    // The one strategy whose time depends on how many different weights there are.
    measure(criterion, "100-weights", &[SmoothWeightedRoundRobin], 100);
    measure(criterion, "all-different", &[SmoothWeightedRoundRobin], u16::MAX);
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .nresamples(2_000);
    targets = picks
}
criterion_main!(benches);

//! A seeded simulation of the registry, the health machine and selection, on a paused clock.
//!
//! The real state, batches, probe loops and pools run against simulated servers and a simulated
//! database. Each seed gives one random history of crashes, stalls, address reuse, edits, restarts and
//! store failures. `invariants.rs` states what must hold throughout.
//!
//! `SIMULATION_SEEDS=17` replays one seed, and `SIMULATION_SEEDS=0..100000` tries more.

mod balancer;
mod invariants;
mod scenario;
mod world;

use std::{ops::Range, panic::catch_unwind};

use scenario::Scenario;

const DEFAULT_SEEDS: Range<u64> = 0..300;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIMULATION_SEEDS") else { return DEFAULT_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("SIMULATION_SEEDS is N, or FROM..TO");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

/// Returns the history of the run. If an invariant breaks, it panics with the seed.
fn run(seed: u64) -> Vec<String> {
    let outcome = catch_unwind(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        tokio::task::LocalSet::new().block_on(&runtime, Scenario::run(seed))
    });
    outcome.unwrap_or_else(|_| panic!("seed {seed} failed; replay it with SIMULATION_SEEDS={seed}"))
}

#[test]
fn the_invariants_hold_in_random_histories() {
    let mut unseen = vec![
        "its address was taken",
        "lease lapsed",
        "evicted: no answer",
        "evicted: status 500",
        "sent to a slow server",
        "refused by the store",
        "accepted while the store fails",
    ];
    for seed in seeds() {
        let history = run(seed);
        unseen.retain(|text| !history.iter().any(|line| line.contains(text)));
    }
    // Without this, a change to the scenario could leave the invariants with nothing to check.
    assert!(unseen.is_empty() || seeds() != DEFAULT_SEEDS, "no history had {unseen:?}");
}

#[test]
fn a_seed_always_gives_the_same_history() {
    for seed in 0..5 {
        assert_eq!(run(seed), run(seed));
    }
    assert_ne!(run(0), run(1));
}

//! The library's features around a pick: backups, named pools, shared rotations and custom
//! strategies.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::*;
use crate::balance::{Counter, PickContext, SharedRotation, Strategy, register};

#[test]
fn a_backup_is_picked_only_when_no_primary_can_be() {
    let pool = Pool::new(RoundRobin, [Server::new("a", 0).backup(true), Server::new("b", 1)]);
    assert_eq!(letters(&pool, 2), "bb");
    pool.set_up("b", false);
    assert_eq!(letters(&pool, 2), "aa");
}

#[test]
fn threads_that_pick_see_all_of_a_change_or_none() {
    let (pools, is_over) = (Pools::default(), AtomicBool::new(false));
    let change = |version: usize| {
        let servers = || (0..=version % 5).map(|n| Server::new(format!("s{n}"), version));
        pools.set_all(["x", "y"].map(|name| (name, Pool::builder(Smooth, servers()))));
    };
    change(0);
    std::thread::scope(|threads| {
        for _ in 0..3 {
            threads.spawn(|| {
                while !is_over.load(Relaxed) {
                    let all = pools.all();
                    assert_eq!(all["x"].pick().unwrap().value(), all["y"].pick().unwrap().value());
                    assert!(pools.pick("x").is_some());
                }
            });
        }
        (1..=2000).for_each(change);
        is_over.store(true, Relaxed);
    });
    assert_eq!(pools.get("x").unwrap().in_flight("s0"), Some(0));
    pools.remove("x");
    assert_eq!(["x", "y"].map(|name| pools.pick(name).map(|l| *l.value())), [None, Some(2000)]);
}

#[test]
fn nodes_that_share_a_counter_make_one_rotation() {
    let nodes = [(); 3].map(|()| SharedRotation::new(pool(Smooth, &[5, 1, 1])).unwrap());
    let counter = AtomicU64::new(0);
    let pick = |n: usize| letter(*nodes[n * n % 3].pick(&counter).unwrap().unwrap().value());
    assert_eq!((0..14).map(pick).collect::<String>(), "aabacaa".repeat(2));

    struct Unreachable;
    impl Counter for Unreachable {
        type Error = &'static str;

        fn next(&self) -> Result<u64, Self::Error> {
            Err("no store")
        }
    }
    assert_eq!(nodes[0].pick(&Unreachable).err(), Some("no store"));
    assert!(SharedRotation::new(pool(P2c, &[1])).is_err());
}

#[test]
fn a_custom_strategy_cannot_pick_an_ineligible_server() {
    #[derive(Clone)]
    struct FixedChoice(usize);
    impl Strategy for FixedChoice {
        fn pick(&mut self, _: &mut PickContext<'_>) -> Option<usize> {
            Some(self.0)
        }
    }
    for (name, choice) in [("always-first", 0), ("out-of-range", 99)] {
        let pool = pool(register(name, move |_| FixedChoice(choice)).unwrap(), &[1, 1]);
        pool.set_up("a", false);
        assert_eq!(letters(&pool, 3), "bbb");
    }
}

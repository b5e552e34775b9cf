//! The three hashes, which differ only in their key.

use super::*;

const KEYS: usize = 20_000;

/// Returns the new server of each key that has moved.
fn moved(before: &Pool<usize>, after: &Pool<usize>) -> Vec<usize> {
    let owners = std::iter::zip(picks(before, KEYS), picks(after, KEYS));
    owners.filter(|(old, new)| old != new).map(|(_, new)| new).collect()
}

#[test]
fn a_new_server_takes_its_share_of_the_keys_and_no_other_key_moves() {
    // A pool gets a lookup table when its 65th server joins.
    for (strategy, size) in
        [(IpHash, 4), (UriHash, 4), (HeaderHash, 4), (UriHash, 64), (UriHash, 99)]
    {
        let moved = moved(&pool(strategy, &vec![1; size]), &pool(strategy, &vec![1; size + 1]));
        assert!(moved.iter().all(|&owner| owner == size));
        assert_fits(&[moved.len(), KEYS - moved.len()], &[1.0, size as f64]);
    }
}

#[test]
fn keys_are_shared_by_weight_and_move_only_to_a_server_that_gains_some() {
    let weights = [5.0, 1.0, 0.5, 1.0];
    assert_fits(&counts(&pool(UriHash, &weights), KEYS), &weights);
    let moved = moved(&pool(UriHash, &weights), &pool(UriHash, &[5, 9, 1, 1].map(|w| w as f32)));
    assert!(!moved.is_empty() && moved.iter().all(|owner| [1, 2].contains(owner)));
    let many: Vec<_> = (0..100).map(|n| f64::from(1 + n % 5)).collect();
    assert_fits(&counts(&pool(UriHash, &many), KEYS), &many);
}

#[test]
fn keys_move_alike_whether_a_server_is_down_or_removed() {
    for size in [5, 70] {
        let whole = pool(UriHash, &vec![1; size]);
        whole.set_up(whole.servers()[size - 1].name(), false);
        assert_eq!(moved(&whole, &pool(UriHash, &vec![1; size - 1])), [0; 0]);
    }
}

#[test]
fn every_process_agrees_whatever_the_order_of_joining() {
    let servers =
        ["d", "b", "a", "c"].map(|name| Server::new(name, usize::from(name.as_bytes()[0] - b'a')));
    // The order is fixed here, so that no release moves users' keys unnoticed.
    for pool in [pool(UriHash, &[1; 4]), Pool::new(UriHash, servers)] {
        assert_eq!(letters(&pool, 32), "adbacdbadccccddabbabacadcdcdddca");
    }
}

#[test]
fn requests_with_no_key_are_spread_by_weight() {
    let pool = pool(HeaderHash, &[3, 1]);
    let picks: Vec<_> = (0..KEYS).map(|_| *pool.pick().unwrap().value()).collect();
    assert_fits(&histogram(&picks, 2), &[3.0, 1.0]);
}

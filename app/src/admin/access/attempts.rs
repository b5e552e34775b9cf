//! Limits how fast one address can guess tokens.
//!
//! Only distinct guesses lead to a lockout. A server that keeps sending an outdated token learns
//! nothing from it, and must not lock out the other servers at its address.

use std::{
    collections::VecDeque,
    net::IpAddr,
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use lb_core::proxy::client_prefix;
use lru::LruCache;

use super::tokens::Digest;

const MAX_FAILURES: usize = 10;
const WINDOW: Duration = Duration::from_secs(60);
const MAX_ADDRESSES: NonZeroUsize = NonZeroUsize::new(16_384).expect("it is not 0");

pub struct Attempts(LruCache<IpAddr, Failures>);

/// One address's recent failures. Each queue holds up to [`MAX_FAILURES`], oldest first.
#[derive(Default)]
struct Failures {
    all: VecDeque<Instant>,
    distinct: VecDeque<(Instant, Digest)>,
}

impl Default for Attempts {
    fn default() -> Self {
        Self(LruCache::sparse(MAX_ADDRESSES))
    }
}

impl Attempts {
    /// If the address is locked out, returns how long until its tokens are checked again. A lockout
    /// also applies to a correct token.
    pub fn lockout(&mut self, address: IpAddr, now: Instant) -> Option<Duration> {
        let distinct = &self.0.get(&client_prefix(address))?.distinct;
        wait(distinct.iter().map(|(at, _)| *at), now)
    }

    /// Records a wrong token. If there have been too many, returns how long the caller should wait.
    pub fn fail(&mut self, address: IpAddr, guess: Digest, now: Instant) -> Option<Duration> {
        let Failures { all, distinct } =
            self.0.get_or_insert_mut(client_prefix(address), Failures::default);
        all.retain(|&at| now < at + WINDOW);
        distinct.retain(|&(at, _)| now < at + WINDOW);
        if distinct.len() < MAX_FAILURES && distinct.iter().all(|(_, known)| *known != guess) {
            distinct.push_back((now, guess));
        }
        let wait = wait(all.iter().copied(), now);
        if wait.is_none() {
            all.push_back(now);
        }
        wait
    }
}

fn wait(mut times: impl ExactSizeIterator<Item = Instant>, now: Instant) -> Option<Duration> {
    let is_full = times.len() == MAX_FAILURES;
    let ends = times.next().filter(|_| is_full)? + WINDOW;
    (now < ends).then(|| ends - now)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_guesses_lock_one_address_out_until_the_first_is_a_minute_old() {
        let (mut attempts, start) = (Attempts::default(), Instant::now());
        let (guesser, other) = ([10, 0, 0, 1].into(), [10, 0, 0, 2].into());
        let at = |second: u8| start + Duration::from_secs(second.into());
        for guess in 0..10 {
            assert_eq!(attempts.lockout(guesser, at(guess)), None);
            assert_eq!(attempts.fail(guesser, [guess; 32], at(guess)), None);
        }
        assert_eq!(attempts.lockout(guesser, at(20)), Some(Duration::from_secs(40)));
        assert_eq!(
            (attempts.lockout(other, at(20)), attempts.lockout(guesser, at(60))),
            (None, None)
        );
        attempts.fail(guesser, [99; 32], at(60));
        assert_eq!(attempts.lockout(guesser, at(60)), Some(Duration::from_secs(1)));
    }

    #[test]
    fn a_repeated_outdated_token_is_throttled_without_a_lockout() {
        let (mut attempts, address, now) =
            (Attempts::default(), [10, 0, 0, 1].into(), Instant::now());
        let throttled: Vec<_> =
            (0..500).filter_map(|_| attempts.fail(address, [1; 32], now)).collect();
        assert_eq!((throttled.len(), attempts.lockout(address, now)), (490, None));
    }
}

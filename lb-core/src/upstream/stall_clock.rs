//! Records when the balancer itself was not running, as during SIGSTOP or a VM migration.
//!
//! The registry ticks the clock at a fixed interval, so a long gap between two ticks is a stall.
//! Timeouts and leases leave that time out, because no server could be heard during it.

use std::{
    collections::VecDeque,
    ops::Range,
    pin::pin,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, timeout_at};

/// How often [`StallClock::tick`] must be called.
pub(crate) const TICK_INTERVAL: Duration = Duration::from_millis(200);
/// A tick that is late by less than this is ordinary scheduling delay.
const MIN_STALL: Duration = Duration::from_millis(250);
const MAX_STALLS_KEPT: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct StallClock(Mutex<Stalls>);

#[derive(Debug, Default)]
struct Stalls {
    /// `None` until the first tick.
    next_tick: Option<Instant>,
    /// When a reader first found the tick overdue. Readers take that as the end of the stall, so
    /// timeouts still fire if the ticks never resume.
    resumed_at: Option<Instant>,
    recent: VecDeque<Range<Instant>>,
    total: Duration,
}

impl Stalls {
    /// The stall that has lasted until `now`, if the tick is overdue.
    fn until(&self, now: Instant) -> Option<Range<Instant>> {
        self.next_tick.filter(|&due| now >= due + MIN_STALL).map(|due| due..now)
    }
}

impl StallClock {
    fn lock(&self) -> MutexGuard<'_, Stalls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the length of the stall that has just ended, if there was one.
    pub fn tick(&self, now: Instant) -> Option<Duration> {
        let mut stalls = self.lock();
        let stall = stalls.until(now);
        (stalls.next_tick, stalls.resumed_at) = (Some(now + TICK_INTERVAL), None);
        let stall = stall?;
        let length = stall.end - stall.start;
        if stalls.recent.len() == MAX_STALLS_KEPT {
            stalls.recent.pop_front();
        }
        stalls.recent.push_back(stall);
        stalls.total += length;
        Some(length)
    }

    pub fn total(&self) -> Duration {
        self.lock().total
    }

    /// How much of the time from `start` to `now` the balancer was stalled. A timer that the stall
    /// has made late may ask before the next tick has recorded the stall.
    pub fn stalled_between(&self, start: Instant, now: Instant) -> Duration {
        let mut stalls = self.lock();
        let overdue = stalls.until(now);
        let unrecorded = overdue.map(|stall| stall.start..*stalls.resumed_at.get_or_insert(now));
        let overlap = |stall: &Range<Instant>| stall.end.duration_since(stall.start.max(start));
        stalls.recent.iter().chain(&unrecorded).map(overlap).sum()
    }

    /// Runs `work` for at most `limit`, not counting stalls. Returns `None` if it timed out.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (start, mut work) = (Instant::now(), pin!(work));
        let mut deadline = start + limit;
        loop {
            if let Ok(done) = timeout_at(deadline, work.as_mut()).await {
                return Some(done);
            }
            let now = Instant::now();
            deadline = start + limit + self.stalled_between(start, now);
            if deadline <= now {
                return None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::advance;

    use super::*;

    const fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn only_the_part_of_a_stall_after_the_start_is_counted() {
        let (clock, zero) = (StallClock::default(), Instant::now());
        let at = |time| zero + millis(time);
        let stalls = [0, 200, 600, 5_800, 6_000].map(|time| clock.tick(at(time)));
        assert_eq!(stalls, [None, None, None, Some(millis(5_000)), None]);
        let since = [0, 4_800, 5_900].map(|start| clock.stalled_between(at(start), at(6_100)));
        assert_eq!(since, [millis(5_000), millis(1_000), millis(0)]);
        assert_eq!(clock.total(), millis(5_000));
    }

    #[tokio::test(start_paused = true)]
    async fn a_timeout_leaves_out_a_stall_and_still_fires_if_ticks_never_resume() {
        let (clock, start) = (StallClock::default(), Instant::now());
        clock.tick(start);
        let waiting = clock.timeout(millis(1_000), pending::<()>());
        let (outcome, ()) = tokio::join!(biased; waiting, advance(millis(16_000)));
        assert_eq!((outcome, start.elapsed()), (None, millis(16_800)));
    }
}

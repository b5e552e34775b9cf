//! What the servers of one pool share, across all of its snapshots.

use std::{
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::time::Instant;

use super::{Backend, Pool, pick_log::Picks, queue::Waiting, retry_budget::Budget};
use crate::{
    config::{ClientTls, Forwarding, SlowStart},
    metrics::Meter,
};

/// With no `slow_start` set, a pool with this many requests in flight counts as under load.
const BUSY: u32 = 8;
const USUAL_SLOW_START: Duration = Duration::from_secs(10);

const NEVER_RESTS_UP_TO: usize = 100;
const REST_PER_SERVER: Duration = Duration::from_micros(10);

/// A large pool rests after work that goes through all its servers, such as a rebuild. So a wave of
/// servers coming up takes time in proportion to their number.
pub(crate) fn rest_after(servers: usize) -> Option<Duration> {
    (servers > NEVER_RESTS_UP_TO).then(|| REST_PER_SERVER * servers as u32)
}

#[derive(Debug)]
pub(crate) struct Commons {
    pub(crate) forwarding: ArcSwap<Forwarding>,
    /// `None` leaves it to the system's roots.
    pub(crate) tls: ArcSwapOption<ClientTls>,
    pub(crate) budget: Budget,
    pub(crate) waiting: Waiting,
    pub(crate) picks: Picks,
    pub(crate) tally: Tally,
    /// Weak, so that a request which lasts for hours keeps no old list of servers alive.
    latest: ArcSwap<Weak<Pool>>,
    opening_breaker: Mutex<()>,
    has_breaker_news: AtomicBool,
    /// Whether the pool is under load, and until when that answer stands.
    is_busy: Mutex<Option<(bool, Instant)>>,
    epoch: Instant,
}

/// What a pool's clients have got.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub replies: Meter,
    pub retries: AtomicU64,
    pub rate_limited: AtomicU64,
}

impl Default for Commons {
    fn default() -> Self {
        let (forwarding, budget, waiting, picks, latest, opening_breaker) = Default::default();
        let (has_breaker_news, is_busy) = Default::default();
        Self {
            forwarding,
            tls: ArcSwapOption::empty(),
            budget,
            waiting,
            picks,
            tally: Tally::default(),
            latest,
            opening_breaker,
            has_breaker_news,
            is_busy,
            epoch: Instant::now(),
        }
    }
}

impl Commons {
    pub(crate) fn millis(&self, now: Instant) -> u64 {
        now.duration_since(self.epoch).as_millis() as u64
    }

    pub(crate) fn second(&self, now: Instant) -> u32 {
        now.duration_since(self.epoch).as_secs() as u32
    }

    pub(crate) fn publish(&self, pool: &Arc<Pool>) {
        self.latest.store(Arc::new(Arc::downgrade(pool)));
    }

    pub(crate) fn latest(&self) -> Option<Arc<Pool>> {
        self.latest.load().upgrade()
    }

    /// Opens the breaker, unless more than half of the pool would then be out. Requests that fail
    /// on every server say more about the requests than about the servers.
    pub(crate) fn open_breaker(&self, backend: &Backend, now: Instant) {
        // If another worker is deciding, this server's next failure asks again.
        let (Ok(_alone), Some(pool)) = (self.opening_breaker.try_lock(), self.latest()) else {
            return;
        };
        let open = pool.serving().filter(|server| !server.breaker.is_closed()).count();
        if (open + 1) * 2 <= pool.serving().count() {
            backend.breaker.open(self.millis(now), &pool.forwarding().breaker);
            self.has_breaker_news.store(true, SeqCst);
        }
    }

    /// Whether a breaker has opened since the last call.
    pub(crate) fn take_breaker_news(&self) -> bool {
        self.has_breaker_news.swap(false, SeqCst)
    }

    /// How long a server that joins now takes to reach its full share.
    pub(crate) fn slow_start(&self, now: Instant) -> Option<Duration> {
        let has_traffic = self.budget.recent_requests(self.second(now)) > 0;
        let pool = self.latest().filter(|pool| has_traffic && pool.has_usable_server())?;
        match pool.forwarding().slow_start {
            SlowStart::Off => None,
            SlowStart::Over(time) => Some(time),
            SlowStart::Auto => self.is_busy(&pool, now).then_some(USUAL_SLOW_START),
        }
    }

    fn is_busy(&self, pool: &Pool, now: Instant) -> bool {
        let mut known = self.is_busy.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((is_busy, _)) = known.filter(|&(_, until)| now < until) {
            return is_busy;
        }
        let (servers, in_flight) = pool
            .serving()
            .fold((0, 0), |(servers, sum), next| (servers + 1, sum + next.in_flight()));
        known.insert((in_flight >= BUSY, now + rest_after(servers).unwrap_or_default())).0
    }
}

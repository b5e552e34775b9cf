//! The state of one pool that lasts from one snapshot to the next.

use std::{
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::time::Instant;

use super::{
    Backend, Pool, pick_log::PickLog, queue::WaitQueue, retry_budget::RetryBudget,
    stall_clock::StallClock,
};
use crate::{
    config::{ClientTls, ForwardingPolicy, SlowStart},
    metrics::{Gauge, Histogram},
};

/// If `slow_start` is not set, it applies only while a pool has this many requests in flight.
const MIN_BUSY_IN_FLIGHT: u32 = 8;
const DEFAULT_SLOW_START: Duration = Duration::from_secs(10);

const MAX_SERVERS_WITHOUT_DELAY: usize = 100;
const REBUILD_DELAY_PER_SERVER: Duration = Duration::from_micros(10);

/// How long a large pool waits before it repeats work that visits all its servers, such as a
/// snapshot rebuild. Many changes then share one rebuild, so starting N servers does not cost N².
pub(crate) fn rebuild_delay(servers: usize) -> Option<Duration> {
    (servers > MAX_SERVERS_WITHOUT_DELAY).then(|| REBUILD_DELAY_PER_SERVER * servers as u32)
}

#[derive(Debug)]
pub(crate) struct PoolShared {
    pub(crate) forwarding: ArcSwap<ForwardingPolicy>,
    /// With `None`, servers' certificates are checked against the system's root certificates.
    pub(crate) tls: ArcSwapOption<ClientTls>,
    pub(super) retry_budget: RetryBudget,
    pub(super) queue: WaitQueue,
    pub(crate) pick_log: PickLog,
    pub(crate) counters: PoolCounters,
    /// All pools of a registry share one.
    pub(crate) stall_clock: Arc<StallClock>,
    /// Some server of the pool has timed out at some time. Until then, no pick looks for slow ones.
    pub(super) has_seen_timeout: AtomicBool,
    /// A request has found no healthy server.
    is_starved: AtomicBool,
    /// The pool in the newest snapshot. The reference is weak, so that a request which lasts for
    /// hours does not keep an old list of servers alive.
    latest: ArcSwap<Weak<Pool>>,
    opening_breaker: Mutex<()>,
    has_breaker_opened: AtomicBool,
    /// Caches whether the pool is under load, with the time at which that answer expires.
    is_busy: Mutex<Option<(bool, Instant)>>,
    epoch: Instant,
}

/// Counts what a pool's clients have received.
#[derive(Debug, Default)]
pub(crate) struct PoolCounters {
    pub replies: Histogram,
    pub retries: AtomicU64,
    pub rate_limited: AtomicU64,
    /// The pool's open connections to its servers, on all workers.
    pub descriptors: Gauge,
}

impl Default for PoolShared {
    fn default() -> Self {
        Self::new(Arc::default())
    }
}

impl PoolShared {
    pub(crate) fn new(stall_clock: Arc<StallClock>) -> Self {
        let (forwarding, retry_budget, queue, pick_log, latest, opening_breaker) =
            Default::default();
        let (has_breaker_opened, has_seen_timeout, is_starved, is_busy) = Default::default();
        Self {
            forwarding,
            tls: ArcSwapOption::empty(),
            retry_budget,
            queue,
            pick_log,
            counters: PoolCounters::default(),
            stall_clock,
            has_seen_timeout,
            is_starved,
            latest,
            opening_breaker,
            has_breaker_opened,
            is_busy,
            epoch: Instant::now(),
        }
    }

    /// `now` on the pool's own clock, which breakers, quotas and slow start use.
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

    /// Opens the server's breaker, unless more than half of the pool's breakers would then be open.
    /// When requests fail on every server, the requests are the likelier cause.
    pub(crate) fn open_breaker(&self, backend: &Backend, now: Instant) {
        // If another worker holds the lock, the server's next failure comes here again.
        let (Ok(_guard), Some(pool)) = (self.opening_breaker.try_lock(), self.latest()) else {
            return;
        };
        let open = pool.serving().filter(|server| !server.breaker.is_closed()).count();
        if (open + 1) * 2 <= pool.serving().count() {
            backend.breaker.open(self.millis(now), &pool.forwarding().breaker);
            self.has_breaker_opened.store(true, SeqCst);
        }
    }

    /// Whether a breaker has opened since the last call.
    pub(crate) fn take_breaker_opened(&self) -> bool {
        self.has_breaker_opened.swap(false, SeqCst)
    }

    pub(super) fn mark_starved(&self) {
        // Reading first keeps a flood of refused requests from writing to shared memory.
        if !self.is_starved.load(SeqCst) {
            self.is_starved.store(true, SeqCst);
        }
    }

    /// Whether a request has found no healthy server since the last call.
    pub(crate) fn take_starved(&self) -> bool {
        self.is_starved.swap(false, SeqCst)
    }

    pub(crate) fn has_usable_server(&self) -> bool {
        self.latest().is_some_and(|pool| pool.has_usable_server())
    }

    /// How long a server that joins now takes to reach its full share.
    pub(crate) fn slow_start_duration(&self, now: Instant) -> Option<Duration> {
        let has_traffic = self.retry_budget.recent_requests(self.second(now)) > 0;
        let pool = self.latest().filter(|pool| has_traffic && pool.has_usable_server())?;
        match pool.forwarding().slow_start {
            SlowStart::Off => None,
            SlowStart::Over(time) => Some(time),
            SlowStart::Auto => self.is_busy(&pool, now).then_some(DEFAULT_SLOW_START),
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
        known
            .insert((
                in_flight >= MIN_BUSY_IN_FLIGHT,
                now + rebuild_delay(servers).unwrap_or_default(),
            ))
            .0
    }
}

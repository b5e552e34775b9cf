//! Shares out the process's file descriptors.
//!
//! A reserve is set aside for the admin server, probes, DNS look-ups, the database and files. The
//! data plane never takes from it, so the balancer can be observed and repaired at any load.
//!
//! The rest is the [`Budget`], which every connection to a client or a server draws on. There are no
//! fixed shares. Instead, the more descriptors a pool or a client holds, the more it must leave free.
//! So one pool can use most of the budget, and yet a second pool always finds room.

use std::{
    io,
    sync::{
        LazyLock, Mutex, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rustix::io::Errno;
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use super::descriptor_limit;
use crate::metrics::{Gauge, Limit, Permit};

/// 32 look-ups may run at once, and the system's resolver may ask two name servers for each.
const FOR_LOOKUPS: usize = 64;
/// For the database, log files, the files that a reload reads, and the control runtime.
const FOR_FILES: usize = 48;
/// A pool leaves one descriptor free for every this many that it holds.
const HELD_PER_FREE_BY_POOL: u32 = 8;
/// So do all clients together, so that their requests can still connect to servers.
const HELD_PER_FREE_BY_CLIENTS: u32 = 16;
/// The longest wait for the workers to close idle connections.
const RECLAIM_TIMEOUT: Duration = Duration::from_secs(2);
/// An HTTP/2 connection is closed by a task of its own, a moment after it has left its pool.
const CLOSE_DELAY: Duration = Duration::from_millis(10);

/// The budget belongs to the process, as the descriptors do.
pub(crate) static BUDGET: LazyLock<Budget> = LazyLock::new(|| Budget::new(size_for_limit()));

/// One part in `parts` of the limit on open files, but at least `min` and at most `max`.
fn part_of_limit(parts: u64, min: u64, max: u64) -> usize {
    (descriptor_limit() / parts).clamp(min, max) as usize
}

/// The most connections that the admin server may have open, WebSockets included.
pub fn max_admin_connections() -> usize {
    part_of_limit(10, 16, 16_384)
}

/// The most probes that may run at once.
pub(crate) fn max_probes() -> usize {
    part_of_limit(16, 4, 16_384)
}

/// The most refused clients that may stay connected while they are told why.
pub(crate) fn max_rejecting() -> usize {
    part_of_limit(32, 4, 256)
}

/// How many descriptors are kept from the data plane. Under a tiny limit, the parts of the reserve
/// have to share, so that traffic still gets a quarter of the descriptors.
pub fn reserve() -> usize {
    let parts = max_admin_connections() + max_probes() + max_rejecting() + FOR_LOOKUPS + FOR_FILES;
    (parts as u64).min(descriptor_limit() / 4 * 3) as usize
}

fn size_for_limit() -> u32 {
    u32::try_from(descriptor_limit().saturating_sub(reserve() as u64)).unwrap_or(u32::MAX)
}

/// How many descriptors the data plane may have open.
pub fn budget() -> u32 {
    BUDGET.size.load(Relaxed)
}

/// How much of [`budget`] is in use.
pub fn used() -> u32 {
    BUDGET.used.get()
}

/// One descriptor of the budget. Keep it for as long as its socket is open.
pub(crate) struct Descriptor {
    _of_budget: Permit,
    _of_holder: Permit,
}

/// Asks a worker to close some idle connections. The answer says whether it had any.
type ReclaimRequest = oneshot::Sender<bool>;

pub(crate) struct Budget {
    size: AtomicU32,
    used: Gauge,
    clients: Gauge,
    workers: Mutex<Vec<mpsc::Sender<ReclaimRequest>>>,
    /// Locked by the one task that is asking the workers. It holds the start of the latest round in
    /// which none of them had an idle connection.
    last_empty_round: tokio::sync::Mutex<Option<Instant>>,
}

impl Budget {
    fn new(size: u32) -> Self {
        let (used, clients, workers, last_empty_round) = Default::default();
        Self { size: size.into(), used, clients, workers, last_empty_round }
    }

    /// Follows a change to the limit on open files.
    pub fn resize(&self) {
        self.size.store(size_for_limit(), Relaxed);
    }

    /// Counts descriptors that cannot be refused, such as a worker's own.
    pub fn charge(&self, count: usize) -> Vec<Permit> {
        (0..count).filter_map(|_| self.used.try_acquire(u32::MAX)).collect()
    }

    /// A descriptor for work that is optional. There is none once the budget is half used.
    pub fn spare(&self) -> Option<Permit> {
        self.used.try_acquire(self.size.load(Relaxed) / 2)
    }

    /// Returns `None` if a new client has to be refused.
    pub async fn for_client(&self) -> Option<Descriptor> {
        self.acquire(&self.clients, |held| held / HELD_PER_FREE_BY_CLIENTS, RECLAIM_TIMEOUT).await
    }

    /// `pool` counts the descriptors of the server's pool. `other_requests` is how many more requests
    /// the client's connection has in progress. As many descriptors must stay free, so a connection
    /// with hundreds of streams is refused before a client with one request is.
    ///
    /// The error is `EMFILE`, for which no server is blamed. It comes well within `connect_timeout`.
    pub async fn for_server(
        &self,
        pool: &Gauge,
        other_requests: u32,
        connect_timeout: Duration,
    ) -> io::Result<Descriptor> {
        let must_leave = |held: u32| held / HELD_PER_FREE_BY_POOL + other_requests.min(held);
        let max_wait = RECLAIM_TIMEOUT.min(connect_timeout / 2);
        self.acquire(pool, must_leave, max_wait).await.ok_or_else(|| {
            Limit::Descriptors.reached();
            Errno::MFILE.into()
        })
    }

    /// `must_leave` is given how many descriptors `holder` has already.
    async fn acquire(
        &self,
        holder: &Gauge,
        must_leave: impl Fn(u32) -> u32,
        max_wait: Duration,
    ) -> Option<Descriptor> {
        let try_acquire = || {
            let limit = self.size.load(Relaxed).saturating_sub(must_leave(holder.get()));
            let _of_budget = self.used.try_acquire(limit)?;
            Some(Descriptor { _of_budget, _of_holder: holder.try_acquire(u32::MAX)? })
        };
        if let Some(descriptor) = try_acquire() {
            return Some(descriptor);
        }
        // Boxed, so that the usual case keeps its future small.
        let reclaimed = Box::pin(timeout(max_wait, self.reclaim_until(&try_acquire))).await;
        reclaimed.ok().flatten().or_else(try_acquire)
    }

    /// Has the workers close idle connections until `try_acquire` succeeds or none is left.
    ///
    /// Idle connections are not counted, because that would add work to every request. So the
    /// workers have to be asked. All tasks that wait at one time share the same rounds of asking.
    async fn reclaim_until<T>(&self, try_acquire: impl Fn() -> Option<T>) -> Option<T> {
        let (arrived, mut has_closed_any) = (Instant::now(), false);
        let mut last_empty_round = self.last_empty_round.lock().await;
        loop {
            let acquired = try_acquire();
            if acquired.is_some() || last_empty_round.is_some_and(|began| began >= arrived) {
                return acquired;
            }
            let began = Instant::now();
            if self.ask_workers().await {
                has_closed_any = true;
            } else if std::mem::take(&mut has_closed_any) {
                sleep(CLOSE_DELAY).await;
            } else {
                *last_empty_round = Some(began);
            }
        }
    }

    async fn ask_workers(&self) -> bool {
        let workers = self.workers.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let answers = workers.into_iter().map(|worker| async move {
            let (request, answer) = oneshot::channel();
            worker.send(request).await.is_ok() && answer.await == Ok(true)
        });
        join_all(answers).await.contains(&true)
    }

    /// Calls `close_idle` whenever any thread is short of descriptors. It must close some of this
    /// worker's idle connections, and return false if there are none. This never returns.
    pub async fn give_way(&self, close_idle: impl Fn() -> bool) {
        let (sender, mut requests) = mpsc::channel(1);
        {
            let mut workers = self.workers.lock().unwrap_or_else(PoisonError::into_inner);
            workers.retain(|worker| !worker.is_closed());
            workers.push(sender);
        }
        while let Some(request) = requests.recv().await {
            let _ = request.send(close_idle());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(60);

    async fn take_all(budget: &Budget, pool: &Gauge, other_requests: u32) -> Vec<Descriptor> {
        let mut held = Vec::new();
        while let Ok(descriptor) = budget.for_server(pool, other_requests, TIMEOUT).await {
            held.push(descriptor);
        }
        held
    }

    #[tokio::test]
    async fn whoever_takes_all_that_it_can_leaves_room_for_the_next() {
        let (budget, pools) = (Budget::new(900), [(); 3].map(|()| Gauge::default()));
        let mut held = Vec::new();
        for (pool, other_requests) in [(0, 255), (0, 0), (1, 0), (2, 0)] {
            held.push(take_all(&budget, &pools[pool], other_requests).await);
        }
        assert_eq!(Vec::from_iter(held.iter().map(Vec::len)), [574, 226, 89, 10]);
        assert!(budget.for_client().await.is_some());
        held.clear();
        assert_eq!((budget.used.get(), pools[0].get()), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn idle_connections_give_way_as_needed_and_refusals_share_their_rounds() {
        let (budget, first, second) = (Budget::new(9), Gauge::default(), Gauge::default());
        let (idle, rounds) = (RefCell::new(take_all(&budget, &first, 0).await), Cell::new(0));
        let worker = budget.give_way(|| {
            rounds.update(|rounds| rounds + 1);
            idle.borrow_mut().pop().is_some()
        });
        let burst = |size| join_all((0..size).map(|_| budget.for_server(&second, 0, TIMEOUT)));
        let requests = async {
            let served = burst(4).await;
            assert!(served.iter().all(Result::is_ok) && idle.borrow().len() == 5);
            assert_eq!(burst(100).await.into_iter().flatten().count(), 4);
            assert!(idle.borrow().is_empty() && rounds.get() < 15, "{rounds:?}");
        };
        tokio::select! {
            biased;
            () = worker => unreachable!(),
            () = requests => {}
        }
    }
}

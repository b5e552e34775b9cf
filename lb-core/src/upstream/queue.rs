//! The queue of requests that found every server at its `max_connections`. All workers share it.
//!
//! A waiter holds up only the requests that want the same servers. Clients take turns (start-time
//! fair queueing), so a client with many requests delays mostly its own.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use crate::{config::Queue, metrics::Limit};

/// Waiters also poll, because capacity can appear without a request ending: a server may join.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A waiter's turn, and then its order of arrival.
type Position = (u64, u64);

#[derive(Debug, Default)]
pub(super) struct WaitQueue {
    /// The length of the queue, so that a request can see that it is empty without the lock.
    length: AtomicUsize,
    waiters: Mutex<Waiters>,
}

#[derive(Debug, Default)]
struct Waiters {
    in_order: BTreeMap<Position, Waiter>,
    /// For each client that is waiting, its number of waiters and the latest of their turns.
    clients: HashMap<Option<IpAddr>, (usize, u64)>,
    arrivals: u64,
}

#[derive(Debug)]
struct Waiter {
    client: Option<IpAddr>,
    /// The keys of the servers that the request has tried. It wants any other server.
    tried: Vec<u64>,
    wake: Arc<Notify>,
}

/// The servers that a request may take without overtaking a waiter that wants them too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Unclaimed {
    All,
    /// Each waiter ahead has tried these servers, and so does not want them.
    Only(Vec<u64>),
}

impl Unclaimed {
    pub fn contains(&self, server: u64) -> bool {
        match self {
            Self::All => true,
            Self::Only(servers) => servers.contains(&server),
        }
    }

    fn is_empty(&self) -> bool {
        matches!(self, Self::Only(servers) if servers.is_empty())
    }

    /// Takes out the servers that `waiter` wants.
    fn pass(&mut self, waiter: &Waiter) {
        match self {
            Self::All => *self = Self::Only(waiter.tried.clone()),
            Self::Only(servers) => servers.retain(|server| waiter.tried.contains(server)),
        }
    }
}

impl Waiters {
    /// The position that a request of `client` would get now.
    fn next_position(&self, client: Option<IpAddr>) -> Position {
        let current_turn = self.in_order.first_key_value().map_or(0, |(&(turn, _), _)| turn);
        let own_turn = self.clients.get(&client).map_or(0, |&(_, turn)| turn);
        (current_turn.max(own_turn) + 1, self.arrivals)
    }

    fn unclaimed_at(&self, position: Position) -> Unclaimed {
        let mut unclaimed = Unclaimed::All;
        for (_, waiter) in self.in_order.range(..position) {
            unclaimed.pass(waiter);
            if unclaimed.is_empty() {
                break;
            }
        }
        unclaimed
    }

    /// Wakes each waiter that is first in line for some server.
    fn wake_first(&self) {
        let mut unclaimed = Unclaimed::All;
        for waiter in self.in_order.values() {
            let before = unclaimed.clone();
            unclaimed.pass(waiter);
            if unclaimed != before {
                waiter.wake.notify_one();
            }
            if unclaimed.is_empty() {
                break;
            }
        }
    }

    /// If the queue is full, the last waiter loses its place to a request whose turn comes earlier.
    fn add(&mut self, waiter: Waiter, size: u32) -> Option<Position> {
        let position = self.next_position(waiter.client);
        if self.in_order.len() >= size as usize {
            let last = *self.in_order.last_key_value().filter(|(last, _)| position < **last)?.0;
            self.remove(last).inspect(|displaced| displaced.wake.notify_one());
        }
        let (count, turn) = self.clients.entry(waiter.client).or_default();
        (*count, *turn, self.arrivals) = (*count + 1, position.0, self.arrivals + 1);
        self.in_order.insert(position, waiter);
        Some(position)
    }

    fn remove(&mut self, position: Position) -> Option<Waiter> {
        let waiter = self.in_order.remove(&position)?;
        let (count, _) = self.clients.get_mut(&waiter.client)?;
        *count -= 1;
        if *count == 0 {
            self.clients.remove(&waiter.client);
        }
        Some(waiter)
    }
}

impl WaitQueue {
    fn lock(&self) -> MutexGuard<'_, Waiters> {
        self.waiters.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.length.load(SeqCst) == 0
    }

    /// What a request of `client` that arrives now may take without waiting.
    pub fn unclaimed_for(&self, client: Option<IpAddr>) -> Unclaimed {
        let waiters = self.lock();
        waiters.unclaimed_at(waiters.next_position(client))
    }

    /// Must be called when a server may have got room.
    pub fn wake_next(&self) {
        if !self.is_empty() {
            self.lock().wake_first();
        }
    }

    /// Calls `attempt` until it returns a value. Returns `None` if the queue has no place for the
    /// request, or if the wait times out.
    pub async fn wait<T>(
        &self,
        queue: Queue,
        client: Option<IpAddr>,
        tried: &[u64],
        mut attempt: impl FnMut(&Unclaimed) -> Option<T>,
    ) -> Option<T> {
        let wake = Arc::new(Notify::new());
        let slot = self.join(Waiter { client, tried: tried.to_vec(), wake: wake.clone() }, queue);
        let deadline = Instant::now() + queue.timeout;
        // The first attempt comes before any wait. A request may have ended just before this one
        // queued, and then it woke no waiter.
        while let Some(unclaimed) = slot.as_ref().and_then(QueueSlot::unclaimed) {
            if let Some(found) = attempt(&unclaimed) {
                return Some(found);
            }
            let now = Instant::now();
            if now >= deadline {
                break;
            }
            let _ = timeout_at(deadline.min(now + POLL_INTERVAL), wake.notified()).await;
        }
        Limit::Queue.reached();
        None
    }

    fn join(&self, waiter: Waiter, queue: Queue) -> Option<QueueSlot<'_>> {
        let mut waiters = self.lock();
        let position = waiters.add(waiter, queue.size)?;
        self.length.store(waiters.in_order.len(), SeqCst);
        Some(QueueSlot { queue: self, position })
    }
}

struct QueueSlot<'a> {
    queue: &'a WaitQueue,
    position: Position,
}

impl QueueSlot<'_> {
    /// `None` if the request has lost its place.
    fn unclaimed(&self) -> Option<Unclaimed> {
        let waiters = self.queue.lock();
        waiters.in_order.contains_key(&self.position).then(|| waiters.unclaimed_at(self.position))
    }
}

impl Drop for QueueSlot<'_> {
    fn drop(&mut self) {
        let mut waiters = self.queue.lock();
        waiters.remove(self.position);
        self.queue.length.store(waiters.in_order.len(), SeqCst);
        waiters.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(waiters: &mut Waiters, client: u8, tried: &[u64], size: u32) -> Option<Position> {
        let client = Some([10, 0, 0, client].into());
        waiters.add(Waiter { client, tried: tried.to_vec(), wake: Arc::default() }, size)
    }

    #[test]
    fn a_waiter_claims_only_the_servers_that_it_has_not_tried() {
        let mut waiters = Waiters::default();
        let tried: [&[u64]; 4] = [&[1, 2], &[2, 3], &[], &[2]];
        let positions = tried.map(|tried| add(&mut waiters, 1, tried, 9).unwrap());
        let only = |servers: &[u64]| Unclaimed::Only(servers.to_vec());
        assert_eq!(
            positions.map(|position| waiters.unclaimed_at(position)),
            [Unclaimed::All, only(&[1, 2]), only(&[2]), only(&[])]
        );
    }

    #[test]
    fn clients_take_turns_and_a_full_queue_drops_the_greediest() {
        let mut waiters = Waiters::default();
        let joined = [1, 1, 1, 1, 1, 1, 2, 2, 3].map(|it| add(&mut waiters, it, &[], 5).is_some());
        assert_eq!(joined, [true, true, true, true, true, false, true, true, true]);
        let order = waiters.in_order.values().map(|waiter| waiter.client.unwrap().to_string());
        assert_eq!(String::from_iter(order).replace("10.0.0.", ""), "11231");

        Vec::from_iter(waiters.in_order.keys().copied()).into_iter().for_each(|position| {
            waiters.remove(position);
        });
        assert!(waiters.clients.is_empty());
    }
}

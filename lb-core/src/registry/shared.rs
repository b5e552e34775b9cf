//! The state behind its lock, shared by the handle and the background tasks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::{clock::Now, state::State};
use crate::{store::StoreError, upstream::Snapshot};

pub(crate) struct SharedState {
    state: Mutex<State>,
    pub snapshot: Arc<ArcSwap<Snapshot>>,
    /// The `seq` of the latest event.
    pub latest_event: watch::Sender<u64>,
    /// Wakes the prober when a server needs probing.
    pub new_probe_targets: Notify,
    /// Wakes the writer when there is something to save although no command is queued.
    pub pending_writes: Notify,
    /// Signals that a pool has changed and that its snapshot rebuild is deferred.
    pub deferred_rebuild: Notify,
    pub stop: CancellationToken,
}

impl SharedState {
    /// Takes the loaded state, and publishes its first snapshot.
    pub fn new(state: State) -> Arc<Self> {
        let shared = Arc::new(Self {
            state: Mutex::new(state),
            snapshot: Arc::default(),
            latest_event: watch::Sender::new(0),
            new_probe_targets: Notify::new(),
            pending_writes: Notify::new(),
            deferred_rebuild: Notify::new(),
            stop: CancellationToken::new(),
        });
        shared.change(|_, _| {});
        shared
    }

    /// Locks the state and publishes nothing. Use [`Self::change`] for a change that workers, the
    /// prober or event subscribers must see.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and notifies workers, the prober and subscribers before the lock is
    /// released.
    pub fn change<T>(&self, change: impl FnOnce(&mut State, Now) -> T) -> T {
        let mut state = self.lock();
        let now = Now::read();
        let result = change(&mut state, now);
        if let Some(snapshot) = state.snapshot(now) {
            self.snapshot.store(Arc::new(snapshot));
        }
        if state.pools.next_rebuild().is_some() {
            self.deferred_rebuild.notify_one();
        }
        if !state.awaiting_prober.is_empty() {
            self.new_probe_targets.notify_one();
        }
        let seq = state.events.latest();
        self.latest_event.send_if_modified(|seen| std::mem::replace(seen, seq) != seq);
        result
    }

    /// Records how a database call ended. It logs only the first failure, and the recovery.
    pub fn record_store_result(&self, error: Option<&StoreError>) {
        let before = std::mem::replace(&mut self.lock().store_error, error.cloned());
        match (before, error) {
            (None, Some(error)) => tracing::error!("{error}"),
            (Some(_), None) => tracing::info!("the database can be written again"),
            _ => {}
        }
    }
}

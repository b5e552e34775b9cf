//! The registry's background tasks. All of them end when the registry stops.

use std::sync::Arc;

use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, sleep_until},
};
use tokio_util::task::TaskTracker;

use super::{
    commands::{Command, Responder},
    commit::Committer,
    shared::SharedState,
};
use crate::upstream::stall_clock::TICK_INTERVAL;

/// The most commands that share one commit.
const MAX_BATCH_SIZE: usize = 512;
/// After a crash, quotas may have lost the requests that they counted in this many sweeps.
const SWEEPS_PER_QUOTA_SAVE: u64 = 5;

type Queue = mpsc::Receiver<(Command, Responder)>;

pub(super) fn spawn_all(committer: Arc<Committer>, queue: Queue) -> TaskTracker {
    let tasks = TaskTracker::new();
    tasks.spawn(write(committer.clone(), queue));
    tasks.spawn(sweep(committer.clone()));
    tasks.spawn(publish_deferred(committer.shared().clone()));
    tasks.spawn(async move { committer.sync().await });
    tasks.close();
    tasks
}

/// The writer. It commits everything that was queued during the previous commit, so a burst of
/// commands costs few disk syncs.
async fn write(committer: Arc<Committer>, mut queue: Queue) {
    let shared = committer.shared();
    let mut stopping = false;
    while !stopping {
        let mut commands = Vec::new();
        stopping = tokio::select! {
            received = queue.recv_many(&mut commands, MAX_BATCH_SIZE) => received == 0,
            () = shared.pending_writes.notified() => false,
            () = shared.stop.cancelled() => true,
        };
        if stopping {
            shared.lock().mark_quotas_unsaved();
        }
        // On an error each caller has been told, and the pending writes stay for the next commit.
        let _ = committer.commit(commands).await;
    }
    if let Err(error) = committer.close().await {
        tracing::error!("{error}");
    }
}

/// Runs separately from the writer, so that leases expire on time while the database is stuck.
async fn sweep(committer: Arc<Committer>) {
    let shared = committer.shared();
    let mut ticks = tokio::time::interval(TICK_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut sweeps = 0_u64;
    while shared.stop.run_until_cancelled(ticks.tick()).await.is_some() {
        sweeps += 1;
        let needs_commit = shared.change(|state, now| {
            if sweeps.is_multiple_of(SWEEPS_PER_QUOTA_SAVE) {
                state.mark_quotas_unsaved();
            }
            committer.sweep(state, now)
        });
        if needs_commit {
            shared.pending_writes.notify_one();
        }
    }
}

/// Publishes the snapshots of large pools, whose rebuilds are debounced.
async fn publish_deferred(shared: Arc<SharedState>) {
    while shared.stop.run_until_cancelled(shared.deferred_rebuild.notified()).await.is_some() {
        let Some(due) = shared.lock().pools.next_rebuild() else { continue };
        sleep_until(due).await;
        shared.change(|_, _| {});
    }
}

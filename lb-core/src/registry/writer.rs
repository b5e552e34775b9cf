//! The registry's background tasks: one owns the database, the others watch the clock.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, sleep_until},
};

use super::{
    Now, RegistryError, Shared,
    batch::{Answers, Batch, Command, Reply},
    fleet,
};
use crate::store::{Store, StoreError};

/// The most commands that share a commit.
const BATCH: usize = 512;
const SWEEP_EVERY: Duration = Duration::from_millis(200);
/// A crash forgets the requests that quotas have counted in this many sweeps.
const SWEEPS_PER_QUOTA_SAVE: u64 = 5;

/// Commits whatever has queued up during the previous commit, so a burst costs few disk syncs.
pub(super) async fn write(shared: Arc<Shared>, mut queue: mpsc::Receiver<(Command, Reply)>) {
    let mut stopping = false;
    while !stopping {
        let mut commands = Vec::new();
        stopping = tokio::select! {
            received = queue.recv_many(&mut commands, BATCH) => received == 0,
            () = shared.chores.notified() => false,
            () = shared.stop.cancelled() => true,
        };
        if stopping {
            shared.lock().notice_quota_use();
        }
        if let Some(store) = &mut *shared.store.lock().await {
            // Each caller has been told, and the chores stay for the next time.
            let _ = commit(&shared, store, commands).await;
        }
    }
    if let Some(store) = shared.store.lock().await.take()
        && let Err(error) = store.close().await
    {
        tracing::error!("{error}");
    }
}

/// Writes `commands` and the registry's own chores in one transaction, and answers the callers.
pub(super) async fn commit(
    shared: &Shared,
    store: &mut Store,
    commands: Vec<(Command, Reply)>,
) -> Result<(), RegistryError> {
    if shared.lock().is_suspended {
        return Err(refuse(commands, RegistryError::Suspended));
    }
    if let Some(database) = store.shared() {
        return fleet::commit(shared, database, commands).await;
    }
    let batch = Batch::stage(&mut shared.lock(), commands, Now::read());
    let written = store.commit(&batch.writes).await;
    if !batch.writes.is_empty() {
        note_outcome(shared, written.as_ref().err());
    }
    answer(shared.change(|state, now| match &written {
        Ok(()) => batch.apply(state, now),
        Err(error) => batch.undo(state, error),
    }));
    Ok(written?)
}

pub(super) fn answer(answers: Answers) {
    // A caller that has gone away needs no answer.
    answers.into_iter().for_each(|(reply, answer)| _ = reply.send(answer));
}

pub(super) fn refuse(commands: Vec<(Command, Reply)>, error: RegistryError) -> RegistryError {
    answer(commands.into_iter().map(|(_, reply)| (reply, Err(error.clone()))).collect());
    error
}

/// Logs when trouble with the database begins, and when it ends.
pub(super) fn note_outcome(shared: &Shared, trouble: Option<&StoreError>) {
    let before = std::mem::replace(&mut shared.lock().store_trouble, trouble.cloned());
    match (before, trouble) {
        (None, Some(error)) => tracing::error!("{error}"),
        (Some(_), None) => tracing::info!("the database can be written again"),
        _ => {}
    }
}

/// Runs apart from the writer, so that leases lapse on time while the database is stuck.
pub(super) async fn sweep(shared: Arc<Shared>) {
    let mut ticks = tokio::time::interval(SWEEP_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut sweeps = 0_u64;
    while shared.stop.run_until_cancelled(ticks.tick()).await.is_some() {
        sweeps += 1;
        let has_chores = shared.change(|state, now| {
            state.lapse_leases(now);
            state.notice_traffic(now);
            if sweeps.is_multiple_of(SWEEPS_PER_QUOTA_SAVE) {
                state.notice_quota_use();
            }
            // A shared database is tried often enough by the reports.
            let is_away = state.fleet.is_some() && state.store_trouble.is_some();
            !is_away && (state.has_chores(now) || !state.events.is_saved())
        });
        if has_chores {
            shared.chores.notify_one();
        }
    }
}

/// Publishes the snapshots that large pools have put off.
pub(super) async fn catch_up(shared: Arc<Shared>) {
    while shared.stop.run_until_cancelled(shared.put_off.notified()).await.is_some() {
        let Some(due) = shared.lock().pools.next_rebuild() else { continue };
        sleep_until(due).await;
        shared.change(|_, _| {});
    }
}

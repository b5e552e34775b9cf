//! The task that owns the database.

use std::sync::Arc;

use tokio::sync::mpsc;

use crate::registry::{
    Now, RegistryError, Shared,
    commands::batch::{Batch, Command, Responder, Responses},
    commit::cluster,
};
use crate::store::{Store, StoreError};

/// The most commands that share a commit.
const MAX_BATCH_SIZE: usize = 512;

/// Commits whatever has queued up during the previous commit, so a burst costs few disk syncs.
pub(crate) async fn write(shared: Arc<Shared>, mut queue: mpsc::Receiver<(Command, Responder)>) {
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
pub(crate) async fn commit(
    shared: &Shared,
    store: &mut Store,
    commands: Vec<(Command, Responder)>,
) -> Result<(), RegistryError> {
    if shared.lock().is_suspended {
        return Err(reject(commands, RegistryError::Suspended));
    }
    if let Some(database) = store.shared() {
        return cluster::commit(shared, database, commands).await;
    }
    let batch = Batch::stage(&mut shared.lock(), commands, Now::read());
    let written = store.commit(&batch.writes).await;
    if !batch.writes.is_empty() {
        record_store_result(shared, written.as_ref().err());
    }
    respond(shared.change(|state, now| match &written {
        Ok(()) => batch.apply(state, now),
        Err(error) => batch.undo(state, error),
    }));
    Ok(written?)
}

pub(crate) fn respond(responses: Responses) {
    // A caller that has gone away needs no answer.
    responses.into_iter().for_each(|(responder, respond)| _ = responder.send(respond));
}

pub(crate) fn reject(commands: Vec<(Command, Responder)>, error: RegistryError) -> RegistryError {
    respond(commands.into_iter().map(|(_, responder)| (responder, Err(error.clone()))).collect());
    error
}

/// Logs when trouble with the database begins, and when it ends.
pub(crate) fn record_store_result(shared: &Shared, trouble: Option<&StoreError>) {
    let before = std::mem::replace(&mut shared.lock().store_error, trouble.cloned());
    match (before, trouble) {
        (None, Some(error)) => tracing::error!("{error}"),
        (Some(_), None) => tracing::info!("the database can be written again"),
        _ => {}
    }
}

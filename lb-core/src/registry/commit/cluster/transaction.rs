//! A write to the shared database: lock it, catch up with the other nodes, and only then decide.

use crate::{
    registry::{
        clock::Now,
        commands::{Batch, Command, Commands, Outcome, reject, respond},
        error::RegistryError,
        shared::SharedState,
        state::State,
    },
    store::{Postgres, StoreError, WriteTransaction},
};

/// Applies what the other nodes have written.
pub(super) async fn catch_up(
    shared: &SharedState,
    database: &mut Postgres,
) -> Result<(), StoreError> {
    let changes = database.read_changes().await?;
    shared.change(|state, now| state.apply_changes(changes, now));
    Ok(())
}

/// Takes the cluster's write lock, and applies what the other nodes wrote before that.
pub(super) async fn begin_write<'a>(
    shared: &SharedState,
    database: &'a mut Postgres,
) -> Result<WriteTransaction<'a>, StoreError> {
    // A full read is slow, so it happens before the lock is taken, and no other node waits for it.
    if database.needs_resync() {
        catch_up(shared, database).await?;
    }
    let (transaction, changes) = database.begin_write().await?;
    shared.change(|state, now| state.apply_changes(changes, now));
    Ok(transaction)
}

/// Writes `commands` and the registry's pending writes, and responds to the callers.
pub(super) async fn commit(
    shared: &SharedState,
    database: &mut Postgres,
    commands: Commands,
) -> Result<(), RegistryError> {
    let commands = renew(shared, database, commands).await;
    if commands.is_empty() && !shared.lock().has_pending_writes(Now::read()) {
        return Ok(save_events(shared, database).await?);
    }
    let transaction = match prepare(shared, database).await {
        Ok(transaction) => transaction,
        Err(error) => {
            shared.record_store_result(Some(&error));
            return Err(reject(commands, error.into()));
        }
    };
    let batch = Batch::stage(&mut shared.lock(), commands, Now::read());
    let written = transaction.commit(&batch.writes).await;
    shared.record_store_result(written.as_ref().err());
    respond(shared.change(|state, now| match &written {
        Ok(revision) => {
            state.set_revision(*revision);
            batch.apply(state, now)
        }
        Err(error) => batch.undo(state, error, now),
    }));
    Ok(written.map(drop)?)
}

/// Begins the write, and decides evictions under its lock, so that an eviction cannot race with a
/// registration on another node.
async fn prepare<'a>(
    shared: &SharedState,
    database: &'a mut Postgres,
) -> Result<WriteTransaction<'a>, StoreError> {
    let mut transaction = begin_write(shared, database).await?;
    if shared.lock().cluster.as_ref().is_some_and(|cluster| cluster.has_evictions) {
        let exempt = shared.lock().lease_exempt_servers();
        let (expired, peers) =
            (transaction.take_expired_leases(exempt).await?, transaction.peers().await?);
        shared.change(|state, now| {
            expired.iter().for_each(|id| state.expire_lease(id, now));
            state.update_peers(peers, now);
            state.evict_by_consensus(now);
        });
    }
    Ok(transaction)
}

/// Responds to the registrations that change nothing, which is most of them, without the write
/// lock. Returns the other commands.
async fn renew(shared: &SharedState, database: &mut Postgres, commands: Commands) -> Commands {
    let unchanged = |state: &State, command: &Command| match command {
        Command::Register(it) | Command::RegisterInPlace(it) => state.unchanged_by(it),
        _ => None,
    };
    let known: Vec<_> = {
        let state = shared.lock();
        commands.iter().map(|(command, _)| unchanged(&state, command)).collect()
    };
    let records = Vec::from_iter(known.iter().flatten().map(|record| &**record));
    if records.is_empty() || database.needs_resync() {
        return commands;
    }
    // If this fails, the commands go through the write transaction, which reports any error to the
    // callers.
    let renewed = database.renew(&records).await.unwrap_or_default();
    let (mut rest, mut responses) = (Vec::new(), Vec::new());
    shared.change(|state, now| {
        for ((command, responder), record) in commands.into_iter().zip(known) {
            match record
                .filter(|it| renewed.contains(&it.id))
                .and_then(|it| state.renew(&it.id, now))
            {
                None => rest.push((command, responder)),
                server => responses.push((responder, Ok(Outcome { server, ..Outcome::default() }))),
            }
        }
    });
    respond(responses);
    rest
}

async fn save_events(shared: &SharedState, database: &mut Postgres) -> Result<(), StoreError> {
    let (writes, latest) = {
        let state = shared.lock();
        (state.events.writes(), state.events.latest())
    };
    if !writes.is_empty() {
        database
            .save_events(&writes)
            .await
            .inspect_err(|error| shared.record_store_result(Some(error)))?;
        shared.lock().events.mark_saved(latest);
    }
    Ok(())
}

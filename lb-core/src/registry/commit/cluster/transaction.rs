//! Writing to a database that others write to: lock it, catch up, and only then decide.

use crate::registry::commit::cluster::sync::catch_up;
use crate::{
    registry::{
        Now, RegistryError, Shared,
        commands::batch::{Batch, Command, Done, Reply},
        commit::standalone::{answer, note_outcome, refuse},
        state::State,
    },
    store::{Postgres, StoreError, Turn},
};

type Commands = Vec<(Command, Reply)>;

pub(crate) async fn take_turn<'a>(
    shared: &Shared,
    database: &'a mut Postgres,
) -> Result<Turn<'a>, StoreError> {
    // No other node is to wait while this one reads everything.
    if database.is_adrift() {
        catch_up(shared, database).await?;
    }
    let (turn, news) = database.take_turn().await?;
    shared.change(|state, now| state.absorb(news, now));
    Ok(turn)
}

/// Writes `commands` and the registry's own chores, and answers the callers.
pub async fn commit(
    shared: &Shared,
    database: &mut Postgres,
    commands: Commands,
) -> Result<(), RegistryError> {
    let commands = renew(shared, database, commands).await;
    if commands.is_empty() && !shared.lock().has_chores(Now::read()) {
        return Ok(save_events(shared, database).await?);
    }
    let turn = match prepare(shared, database).await {
        Ok(turn) => turn,
        Err(error) => {
            note_outcome(shared, Some(&error));
            return Err(refuse(commands, error.into()));
        }
    };
    let batch = Batch::stage(&mut shared.lock(), commands, Now::read());
    let written = turn.commit(&batch.writes).await;
    note_outcome(shared, written.as_ref().err());
    answer(shared.change(|state, now| match &written {
        Ok(revision) => {
            state.set_revision(*revision);
            batch.apply(state, now)
        }
        Err(error) => batch.undo(state, error),
    }));
    Ok(written.map(drop)?)
}

/// Evictions are decided in the turn, so that none crosses a registration on another node.
async fn prepare<'a>(shared: &Shared, database: &'a mut Postgres) -> Result<Turn<'a>, StoreError> {
    let mut turn = take_turn(shared, database).await?;
    if shared.lock().fleet.as_ref().is_some_and(|fleet| fleet.has_evictions) {
        let spared = shared.lock().declared_and_registered();
        let (lapsed, peers) = (turn.take_lapsed(spared).await?, turn.peers().await?);
        shared.change(|state, now| {
            lapsed.iter().for_each(|id| state.lapse(id, now));
            state.hear(peers, now);
            state.evict_given_up(now);
        });
    }
    Ok(turn)
}

/// Answers the registrations that change nothing, which most do. Returns the other commands.
async fn renew(shared: &Shared, database: &mut Postgres, commands: Commands) -> Commands {
    let unchanged = |state: &State, command: &Command| match command {
        Command::Register(it) | Command::RegisterInPlace(it) => state.unchanged_by(it),
        _ => None,
    };
    let known: Vec<_> = {
        let state = shared.lock();
        commands.iter().map(|(command, _)| unchanged(&state, command)).collect()
    };
    let records = Vec::from_iter(known.iter().flatten().map(|record| &**record));
    if records.is_empty() || database.is_adrift() {
        return commands;
    }
    // If this fails, the turn tries them again, and tells the callers.
    let renewed = database.renew(&records).await.unwrap_or_default();
    let (mut rest, mut answers) = (Vec::new(), Vec::new());
    shared.change(|state, now| {
        for ((command, reply), record) in commands.into_iter().zip(known) {
            match record
                .filter(|it| renewed.contains(&it.id))
                .and_then(|it| state.renew(&it.id, now))
            {
                None => rest.push((command, reply)),
                server => answers.push((reply, Ok(Done { server, ..Done::default() }))),
            }
        }
    });
    answer(answers);
    rest
}

async fn save_events(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let (writes, latest) = {
        let state = shared.lock();
        (state.events.writes(), state.events.latest())
    };
    if !writes.is_empty() {
        database
            .save_events(&writes)
            .await
            .inspect_err(|error| note_outcome(shared, Some(error)))?;
        shared.lock().events.saved_up_to(latest);
    }
    Ok(())
}

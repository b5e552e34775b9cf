//! Writing to a database that others write to: lock it, catch up, and only then decide.

use std::collections::HashSet;

use super::{
    Fleet,
    file::{OwnFile, digest},
    tasks::catch_up,
};
use crate::{
    config::Config,
    model::NodeState,
    registry::{
        Now, RegistryError, Shared,
        batch::{Batch, Command, Done, Reply},
        reconcile::{Plan, reconcile, withdrawal},
        state::State,
        writer::{answer, note_outcome, refuse},
    },
    store::{About, Contents, Postgres, Presence, ServerRecord, StoreError, Turn, Write},
};

type Commands = Vec<(Command, Reply)>;

/// A start.
pub async fn join(database: &mut Postgres, config: &Config) -> Result<State, StoreError> {
    let about = About { digest: digest(config), ..About::default() };
    let peers = database.report(&Presence { about, ..Presence::default() }).await?;
    let (mut turn, _) = database.take_turn().await?;
    let stored = turn.load().await?;
    let mut plan = reconcile(&stored, config, Now::read().wall);
    let key = plan.settle_key(&stored);
    write_plan(turn, &plan, &stored, config).await?;

    let file = OwnFile::new(config, plan.declared);
    let mut stored = database.load().await?;
    let own = |(record, eviction): (ServerRecord, _)| {
        Some((file.server(&record.id.clone(), Some(record))?, eviction))
    };
    stored.servers = stored.servers.into_iter().filter_map(own).collect();
    stored.routes = Some(file.routes(stored.routes.as_ref()));
    let mut state = State::new(stored, config, &key, Now::read());
    state.fleet = Some(Fleet::new(file));
    database.go_adrift();
    state.absorb(database.news().await?, Now::read());
    state.hear(peers, Now::read());
    Ok(state)
}

/// A reload. Returns the changes to make in memory. One that leaves the pools and routes alone, as
/// for new certificates, needs no database.
pub async fn adopt(
    shared: &Shared,
    database: &mut Postgres,
    config: &Config,
) -> Result<Vec<Write>, StoreError> {
    let new = digest(config);
    if shared.lock().fleet.as_ref().is_some_and(|fleet| fleet.file.digest == new) {
        return Ok(Vec::new());
    }
    let mut turn = take_turn(shared, database).await?;
    let stored = turn.load().await?;
    let plan = reconcile(&stored, config, Now::read().wall);
    let revision = write_plan(turn, &plan, &stored, config).await?;

    let (file, mut state) = (OwnFile::new(config, plan.declared), shared.lock());
    let mut writes = plan.writes;
    writes.retain(|write| matches!(write, Write::PutPool(_) | Write::DeletePool(_)));
    writes.push(Write::SetRoutes(Some(file.routes(stored.routes.as_ref()))));
    let changed = file.declared.values().filter(|it| state.catalog.get(&it.id) != Some(it));
    writes.extend(changed.cloned().map(Write::PutServer));
    let others = state.catalog.records().filter(|it| !file.declared.contains_key(&it.id));
    writes.extend(others.filter_map(|record| withdrawal(record)));
    state.set_revision(revision);
    if let Some(fleet) = &mut state.fleet {
        fleet.file = file;
    }
    // A server that this file has dropped may have been evicted meanwhile.
    database.go_adrift();
    Ok(writes)
}

/// While a live node has another file, edits to what this one lacks are kept for that node.
async fn write_plan(
    mut turn: Turn<'_>,
    plan: &Plan,
    stored: &Contents,
    config: &Config,
) -> Result<u64, StoreError> {
    let (own, mut writes) = (digest(config), plan.writes.clone());
    let peers = turn.peers().await?;
    let mut others = peers.iter().filter(|peer| !peer.is_this && peer.state == NodeState::Live);
    if others.any(|peer| peer.presence.about.digest != own) {
        let edited = stored.servers.iter().filter(|(record, _)| !record.edits.fields().is_empty());
        let edited = HashSet::<_>::from_iter(edited.map(|(record, _)| &record.id));
        writes.retain(|write| match write {
            Write::DeleteServer(id) => !edited.contains(id),
            other => !matches!(other, Write::SetRoutes(_)),
        });
    }
    turn.commit(&writes).await
}

async fn take_turn<'a>(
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
        let (lapsed, peers) = (turn.take_lapsed().await?, turn.peers().await?);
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
    let ids = Vec::from_iter(known.iter().flatten());
    if ids.is_empty() || database.is_adrift() {
        return commands;
    }
    // If this fails, the turn tries them again, and tells the callers.
    let renewed = database.renew(&ids).await.unwrap_or_default();
    let (mut rest, mut answers) = (Vec::new(), Vec::new());
    shared.change(|state, now| {
        for ((command, reply), id) in commands.into_iter().zip(known) {
            match id.filter(|id| renewed.contains(id)).and_then(|id| state.renew(&id, now)) {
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

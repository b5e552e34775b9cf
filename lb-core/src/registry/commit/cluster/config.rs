//! Taking a config file, at a start or a reload.
//!
//! A new file ends edits and drops servers. While a live node has another file, none of that is
//! written: that node may need them, and the new file may be a mistake.

use std::{collections::HashMap, sync::Arc, time::Duration};

use crate::registry::{
    commit::cluster::transaction::take_turn,
    state::cluster::Fleet,
    state::cluster::local_config::{OwnFile, digest},
};
use crate::{
    config::{Config, MAX_SERVERS},
    model::NodeState,
    registry::{
        Now, Shared,
        state::State,
        state::reconcile::{Plan, reconcile, withdrawal},
    },
    store::{About, Contents, Peer, Postgres, Presence, ServerRecord, StoreError, Turn, Write},
};

/// Many nodes that start at once with a new file may have to queue for longer than a turn is waited for.
const TRIES_AT_START: usize = 4;
/// A node with another file that is gone for less may only be restarting.
const GONE_FOR_GOOD: Duration = Duration::from_secs(60);

pub async fn join(database: &mut Postgres, config: &Config) -> Result<State, StoreError> {
    let about = About { digest: digest(config), ..About::default() };
    let peers = database.report(&Presence { about, ..Presence::default() }).await?;
    let mut stored = database.load().await?;
    let mut plan = reconcile(&stored, config, Now::read().wall);
    let (mut key, mut is_held_back) = (plan.settle_key(&stored), false);
    // Most starts have nothing to write, and hold up no one.
    let tries = if plan.writes.is_empty() { 0 } else { TRIES_AT_START };
    for tries_left in (0..tries).rev() {
        database.news().await?;
        let mut turn = match database.take_turn().await {
            Ok((turn, _)) => turn,
            Err(_) if tries_left > 0 => continue,
            Err(error) => return Err(error),
        };
        stored = turn.load().await?;
        plan = reconcile(&stored, config, Now::read().wall);
        key = plan.settle_key(&stored);
        is_held_back = hold_back(&mut plan, &stored, &turn.peers().await?, config);
        turn.commit(&plan.writes).await?;
        stored = database.load().await?;
        break;
    }

    let file = OwnFile::new(config, plan.declared);
    let own = |(record, eviction): (ServerRecord, _)| {
        Some((file.server(&record.id.clone(), Some(record))?, eviction))
    };
    stored.servers = stored.servers.into_iter().filter_map(own).collect();
    stored.routes = Some(file.routes(stored.routes.as_ref()));
    let mut state = State::new(stored, config, &key, Now::read());
    state.fleet =
        Some(Fleet { held_back: is_held_back.then(|| config.clone().into()), ..Fleet::new(file) });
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
    let (plan, stored) = write_file(shared, take_turn(shared, database).await?, config).await?;
    let (file, mut state) = (OwnFile::new(config, plan.declared), shared.lock());
    let mut writes = plan.writes;
    writes.retain(|write| matches!(write, Write::PutPool(_) | Write::DeletePool(_)));
    writes.push(Write::SetRoutes(Some(file.routes(stored.routes.as_ref()))));
    let changed = file.declared.values().filter(|it| state.catalog.get(&it.id) != Some(it));
    writes.extend(changed.cloned().map(Write::PutServer));
    let others = state.catalog.records().filter(|it| !file.declared.contains_key(&it.id));
    writes.extend(others.filter_map(|record| withdrawal(record)));
    if let Some(fleet) = &mut state.fleet {
        fleet.file = file;
    }
    // A server that this file has dropped may have been evicted meanwhile.
    database.go_adrift();
    Ok(writes)
}

/// Writes what was held back, once the nodes with other files are gone.
pub(crate) async fn settle(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let due = shared.lock().fleet.as_ref().and_then(|fleet| {
        let mut recent = fleet.peers.iter().filter(|peer| peer.silent_for < GONE_FOR_GOOD);
        fleet
            .held_back
            .clone()
            .filter(|_| recent.all(|it| it.presence.about.digest == fleet.file.digest))
    });
    if let Some(config) = due {
        write_file(shared, take_turn(shared, database).await?, &config).await?;
        // So that it reads its own writes, like any other node's.
        database.go_adrift();
    }
    Ok(())
}

async fn write_file(
    shared: &Shared,
    mut turn: Turn<'_>,
    config: &Config,
) -> Result<(Plan, Contents), StoreError> {
    let stored = turn.load().await?;
    let mut plan = reconcile(&stored, config, Now::read().wall);
    let is_held_back = hold_back(&mut plan, &stored, &turn.peers().await?, config);
    let revision = turn.commit(&plan.writes).await?;
    if let Some(fleet) = &mut shared.lock().fleet {
        (fleet.revision, fleet.held_back) = (revision, is_held_back.then(|| config.clone().into()));
    }
    Ok((plan, stored))
}

/// If a live node has another file, leaves in `plan` only what is new, and says so.
fn hold_back(plan: &mut Plan, stored: &Contents, peers: &[Peer], config: &Config) -> bool {
    let own = digest(config);
    let mut others = peers.iter().filter(|peer| !peer.is_this && peer.state == NodeState::Live);
    if others.all(|peer| peer.presence.about.digest == own) {
        return false;
    }
    let known = HashMap::<_, _>::from_iter(stored.servers.iter().map(|(it, _)| (&it.id, it)));
    plan.writes.retain(|write| match write {
        Write::PutServer(record) => !known.contains_key(&record.id),
        // Files that differ for good must not fill the table.
        Write::DeleteServer(_) => known.len() >= MAX_SERVERS,
        other => matches!(other, Write::SetCookieKey(_)),
    });
    for (id, record) in &mut plan.declared {
        if let Some(known) = known.get(id) {
            Arc::make_mut(record).edits = known.edits.clone();
        }
    }
    true
}

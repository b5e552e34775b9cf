//! Writes a node's config file to the shared database, at a start or a reload.
//!
//! A new file can end edits and remove servers. While a live node has a different file, those writes
//! are deferred: that node may still need the edits and servers, and the new file may be a mistake.

use std::{collections::HashMap, sync::Arc};

use tokio::time::sleep;

use super::transaction::begin_write;
use crate::{
    config::{BalancerConfig, MAX_SERVERS},
    model::NodeState,
    registry::{
        clock::Now,
        shared::SharedState,
        state::{ClusterState, LocalConfig, Plan, State, config_digest, reconcile, removal_write},
    },
    store::{
        Contents, Heartbeat, NodeSummary, Peer, Postgres, RECONNECT_DELAY, ServerRecord,
        StoreError, Write, WriteTransaction,
    },
};

/// If many nodes start at once with a new file, a node's wait for the write lock can time out.
const MAX_START_ATTEMPTS: usize = 4;

/// Joins the cluster, writes `config`, and loads the state.
pub(super) async fn join(
    database: &mut Postgres,
    config: &BalancerConfig,
) -> Result<State, StoreError> {
    let summary = NodeSummary { digest: config_digest(config), ..NodeSummary::default() };
    let peers = database.send_heartbeat(&Heartbeat { summary, ..Heartbeat::default() }).await?;
    let mut stored = database.load().await?;
    let mut plan = reconcile(&stored, config, Now::read().wall);
    let (mut key, mut is_deferred) = (plan.ensure_cookie_key(&stored), false);
    // Most starts have nothing to write, and then do not take the write lock.
    let tries = if plan.writes.is_empty() { 0 } else { MAX_START_ATTEMPTS };
    for tries_left in (0..tries).rev() {
        database.read_changes().await?;
        let mut transaction = match database.begin_write().await {
            Ok((transaction, _)) => transaction,
            Err(_) if tries_left > 0 => {
                sleep(RECONNECT_DELAY).await;
                continue;
            }
            Err(error) => return Err(error),
        };
        stored = transaction.load().await?;
        plan = reconcile(&stored, config, Now::read().wall);
        key = plan.ensure_cookie_key(&stored);
        is_deferred =
            defer_if_configs_differ(&mut plan, &stored, &transaction.peers().await?, config);
        transaction.commit(&plan.writes).await?;
        stored = database.load().await?;
        break;
    }

    let file = LocalConfig::new(config, plan.declared);
    let own = |(record, eviction): (ServerRecord, _)| {
        Some((file.server(&record.id.clone(), Some(record))?, eviction))
    };
    stored.servers = stored.servers.into_iter().filter_map(own).collect();
    stored.routes = Some(file.routes(stored.routes.as_ref()));
    let mut state = State::new(stored, config, &key, Now::read());
    state.cluster = Some(ClusterState::new(file, is_deferred.then(|| config.clone().into())));
    database.force_resync();
    state.apply_changes(database.read_changes().await?, Now::read());
    state.update_peers(peers, Now::read());
    Ok(state)
}

/// Writes a reloaded config, and returns the changes to make in memory. If the pools and routes are
/// unchanged (for example, when only certificates are new), the database is not needed.
pub(super) async fn apply_config(
    shared: &SharedState,
    database: &mut Postgres,
    config: &BalancerConfig,
) -> Result<Vec<Write>, StoreError> {
    let new = config_digest(config);
    if shared.lock().cluster.as_ref().is_some_and(|cluster| cluster.config.digest == new) {
        return Ok(Vec::new());
    }
    let (plan, stored) = write_config(shared, begin_write(shared, database).await?, config).await?;
    let (file, mut state) = (LocalConfig::new(config, plan.declared), shared.lock());
    let mut writes = plan.writes;
    writes.retain(|write| matches!(write, Write::PutPool(_) | Write::DeletePool(_)));
    writes.push(Write::SetRoutes(Some(file.routes(stored.routes.as_ref()))));
    let changed = file.declared.values().filter(|it| state.catalog.get(&it.id) != Some(it));
    writes.extend(changed.cloned().map(Write::PutServer));
    let others = state.catalog.records().filter(|it| !file.declared.contains_key(&it.id));
    writes.extend(others.filter_map(|record| removal_write(record)));
    if let Some(cluster) = &mut state.cluster {
        cluster.config = file;
    }
    // A server that the new file drops may have been evicted in the meantime.
    database.force_resync();
    Ok(writes)
}

/// Makes the deferred writes, once no node has a different config file.
pub(super) async fn write_deferred_config(
    shared: &SharedState,
    database: &mut Postgres,
) -> Result<(), StoreError> {
    let ready = shared.lock().cluster.as_ref().and_then(ClusterState::config_ready_to_write);
    if let Some(config) = ready {
        write_config(shared, begin_write(shared, database).await?, &config).await?;
        // The resync makes this node apply its own writes in the same way as another node's.
        database.force_resync();
    }
    Ok(())
}

async fn write_config(
    shared: &SharedState,
    mut transaction: WriteTransaction<'_>,
    config: &BalancerConfig,
) -> Result<(Plan, Contents), StoreError> {
    let stored = transaction.load().await?;
    let mut plan = reconcile(&stored, config, Now::read().wall);
    let is_deferred =
        defer_if_configs_differ(&mut plan, &stored, &transaction.peers().await?, config);
    let revision = transaction.commit(&plan.writes).await?;
    if let Some(cluster) = &mut shared.lock().cluster {
        (cluster.revision, cluster.deferred_config) =
            (revision, is_deferred.then(|| config.clone().into()));
    }
    Ok((plan, stored))
}

/// If a live node has a different config file, keeps only the additions in `plan` and returns true.
fn defer_if_configs_differ(
    plan: &mut Plan,
    stored: &Contents,
    peers: &[Peer],
    config: &BalancerConfig,
) -> bool {
    let own = config_digest(config);
    let mut others = peers.iter().filter(|peer| !peer.is_this && peer.state == NodeState::Live);
    if others.all(|peer| peer.heartbeat.summary.digest == own) {
        return false;
    }
    let known = HashMap::<_, _>::from_iter(stored.servers.iter().map(|(it, _)| (&it.id, it)));
    plan.writes.retain(|write| match write {
        Write::PutServer(record) => !known.contains_key(&record.id),
        // If the files never become the same, old servers must not fill the table.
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

//! Works out the writes that make the database match the config file and flags, at a start or a
//! reload.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::catalog::Catalog;
use crate::{
    config::{BalancerConfig, DeclaredServer},
    model::{ServerEdits, ServerId, Source, Timestamp},
    store::{Contents, CookieKey, PoolRecord, ServerRecord, Write},
};

pub(crate) struct Plan {
    pub writes: Vec<Write>,
    /// The config file's servers, as they are stored after the writes.
    pub declared: HashMap<ServerId, Arc<ServerRecord>>,
}

impl Plan {
    /// Returns the stored key. If there is none, creates a key and adds it to the writes.
    pub fn ensure_cookie_key(&mut self, stored: &Contents) -> CookieKey {
        stored.cookie_key.clone().unwrap_or_else(|| {
            let key = CookieKey(rand::random());
            self.writes.push(Write::SetCookieKey(key.clone()));
            key
        })
    }
}

/// After the plan's writes, the store holds exactly the declared servers that `config` has. If the
/// file's value for a field has changed, the edit to that field is dropped.
pub(crate) fn reconcile(stored: &Contents, config: &BalancerConfig, now: Timestamp) -> Plan {
    let mut catalog = Catalog::default();
    for (record, _) in &stored.servers {
        catalog.set(&record.id, Some(Arc::new(record.clone())));
    }
    let mut writes = Vec::new();
    let mut declared_ids: HashSet<ServerId> =
        config.servers().filter_map(|server| server.id.clone()).collect();

    for declared in config.servers() {
        let id = declared.id.clone().unwrap_or_else(|| id_for(declared, &catalog, &declared_ids));
        declared_ids.insert(id.clone());
        let known = catalog.get(&id).map(|known| (**known).clone());
        let registered = known.as_ref().filter(|known| known.source == Source::Registered);
        let registered = registered.map(|known| known.spec.clone());
        let base =
            known.clone().unwrap_or_else(|| catalog.new_record(id, declared.spec.clone(), now));
        let registration = registered.or_else(|| base.registration.clone());
        let record = Arc::new(ServerRecord { registration, ..with_config(base, declared) });
        if known.as_ref() != Some(&record) {
            catalog.set(&record.id, Some(record.clone()));
            writes.push(Write::PutServer(record.clone()));
            writes.push(Write::SetEviction(record.id.clone(), None));
        }
    }

    let (declared, others): (Vec<_>, Vec<_>) =
        catalog.records().partition(|record| declared_ids.contains(&record.id));
    for write in others.into_iter().filter_map(|record| removal_write(record)) {
        // Clearing the eviction makes the write count as a registration, which starts the lease.
        let fresh = match &write {
            Write::PutServer(record) => Some(Write::SetEviction(record.id.clone(), None)),
            _ => None,
        };
        writes.extend([write].into_iter().chain(fresh));
    }

    for pool in &stored.pools {
        let edits = pool.edits.retained_by(&config.pool_settings(&pool.name).unwrap_or_default());
        if edits != pool.edits {
            writes.push(PoolRecord { edits, ..pool.clone() }.to_write());
        }
    }
    if let Some(routes) = &stored.routes {
        let rebased = routes.rebased(&config.routes);
        if rebased != *routes {
            writes.push(Write::SetRoutes(rebased.if_edited()));
        }
    }
    let declared = declared.into_iter().map(|record| (record.id.clone(), record.clone()));
    Plan { writes, declared: declared.collect() }
}

/// The write for a server that the config file no longer has. It is `None` if the server did not
/// come from a file.
pub(crate) fn removal_write(record: &ServerRecord) -> Option<Write> {
    (record.source == Source::Config).then(|| match without_config(record.clone()) {
        Some(registered) => Write::PutServer(registered.into()),
        None => Write::DeleteServer(record.id.clone()),
    })
}

/// The record without what came from a config file. It is `None` unless the server has registered.
pub(crate) fn without_config(mut record: ServerRecord) -> Option<ServerRecord> {
    if record.source == Source::Config {
        record.spec = record.registration.take()?;
        (record.source, record.drain) = (Source::Registered, false);
    }
    Some(record)
}

/// A server that is declared without an id takes the id stored for its address, so that it is not
/// listed twice.
fn id_for(declared: &DeclaredServer, catalog: &Catalog, claimed: &HashSet<ServerId>) -> ServerId {
    let spec = &declared.spec;
    let unclaimed = catalog.at_address(spec).filter(|record| !claimed.contains(&record.id));
    match unclaimed.min_by_key(|record| record.source != Source::Config) {
        Some(record) => record.id.clone(),
        None => ServerId::derive(&spec.pool, &spec.url, |id| {
            claimed.contains(id) || catalog.get(id).is_some()
        }),
    }
}

fn with_config(old: ServerRecord, declared: &DeclaredServer) -> ServerRecord {
    let (before, after) = (&old.spec, &declared.spec);
    let edits = ServerEdits {
        weight: old.edits.weight.filter(|_| before.weight == after.weight),
        backup: old.edits.backup.filter(|_| before.backup == after.backup),
        max_connections: (old.edits.max_connections)
            .filter(|_| before.max_connections == after.max_connections),
        quota: old.edits.quota.filter(|_| before.quota == after.quota),
        drain: old.edits.drain.filter(|_| old.drain == declared.drain),
    };
    ServerRecord {
        source: Source::Config,
        spec: after.clone(),
        drain: declared.drain,
        edits,
        ..old
    }
}

//! Brings what is stored in line with the file and flags, at a start or a reload.

use std::{collections::HashSet, sync::Arc};

use super::catalog::Catalog;
use crate::{
    config::{Config, DeclaredServer, PoolConfig, RouteTable},
    model::{ServerEdits, ServerId, Source, Timestamp},
    store::{Contents, PoolRecord, ServerRecord, Write},
};

/// The writes after which the store holds exactly the declared servers that `config` has, and no
/// edit to a field whose value in the file has changed since.
pub(super) fn reconcile(stored: &Contents, config: &Config, now: Timestamp) -> Vec<Write> {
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
            known.clone().unwrap_or_else(|| catalog.newcomer(id, declared.spec.clone(), now));
        let registration = registered.or_else(|| base.registration.clone());
        let record = Arc::new(ServerRecord { registration, ..redeclared(base, declared) });
        if known.as_ref() != Some(&record) {
            catalog.set(&record.id, Some(record.clone()));
            writes.push(Write::PutServer(record.clone()));
            writes.push(Write::SetEviction(record.id.clone(), None));
        }
    }

    let withdrawn = catalog
        .records()
        .filter(|record| record.source == Source::Config && !declared_ids.contains(&record.id));
    writes.extend(withdrawn.map(|record| match record.registration.clone() {
        Some(spec) => {
            let registered = ServerRecord {
                source: Source::Registered,
                spec,
                drain: false,
                registration: None,
                ..(**record).clone()
            };
            Write::PutServer(Arc::new(registered))
        }
        None => Write::DeleteServer(record.id.clone()),
    }));

    for pool in &stored.pools {
        let edits =
            pool.edits.surviving(config.pools.get(&pool.name).unwrap_or(&PoolConfig::default()));
        if edits != pool.edits {
            writes.push(PoolRecord { edits, ..pool.clone() }.to_write());
        }
    }
    if let Some(routes) = &stored.routes {
        let rebased = routes.rebased(&config.routes);
        if rebased != *routes {
            writes.push(Write::SetRoutes(Some(rebased).filter(RouteTable::is_edited)));
        }
    }
    writes
}

/// A server declared without an id takes over the one stored at its address, so it is not listed
/// twice.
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

fn redeclared(old: ServerRecord, declared: &DeclaredServer) -> ServerRecord {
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

//! An operator's changes to pools and routes: checked, written, and then put into force.

use std::collections::BTreeMap;

use crate::registry::{Now, RegistryError, state::State, state::pools::PoolState};
use crate::{
    config::{Fields, MAX_POOLS, PoolEdits, Route, RouteChange, RouteTable},
    model::{EventKind, PoolName},
    store::PoolRecord,
};

/// The keys are those of a pool in the file.
#[derive(Clone, Debug)]
pub enum PoolChange {
    /// Sets these keys. `null` takes an edit back.
    Patch(Fields),
    /// Makes these keys the pool's only edits, and creates the pool if need be.
    Put(Fields),
    Remove,
}

/// What one batch has accepted so far, so that each change in it sees those before.
#[derive(Default)]
pub(crate) struct StagedSettings {
    pools: BTreeMap<PoolName, PoolRecord>,
    routes: Option<RouteTable>,
}

/// The routes after a change.
pub(crate) struct NewRoutes {
    pub table: RouteTable,
    /// The one that was added or replaced, and whether it is new.
    pub route: Option<(Route, bool)>,
    change: String,
}

impl StagedSettings {
    /// The pool's new record, and whether the pool is new.
    pub fn pool(
        &mut self,
        state: &State,
        name: PoolName,
        change: PoolChange,
    ) -> Result<(PoolRecord, bool), RegistryError> {
        let known = state.pools.get(&name);
        let declared = known.and_then(|pool| pool.file.as_ref());
        let blank = PoolRecord::blank(name.clone());
        let old = self.pools.get(&name).or(known.map(|pool| &pool.record)).unwrap_or(&blank);
        let has_servers = state.catalog.has_pool(&name);
        let exists = declared.is_some() || has_servers || !old.is_blank();
        let file = declared.cloned().unwrap_or_default();
        let record = match change {
            PoolChange::Put(fields) => {
                let edits = PoolEdits::default().patched(&file, fields)?;
                PoolRecord { edits, created: declared.is_none(), name }
            }
            _ if !exists => return Err(RegistryError::NoSuchPool(name)),
            PoolChange::Patch(fields) => {
                PoolRecord { edits: old.edits.patched(&file, fields)?, ..old.clone() }
            }
            PoolChange::Remove if declared.is_some() => {
                return Err(RegistryError::PoolDeclared(name));
            }
            PoolChange::Remove if has_servers => return Err(RegistryError::PoolInUse(name)),
            PoolChange::Remove => blank.clone(),
        };
        // Records keep empty pools alive, so they need a bound of their own.
        let untouched = state.pools.records().filter(|it| !self.pools.contains_key(&it.name));
        let records = untouched.chain(self.pools.values()).filter(|it| !it.is_blank()).count();
        if old.is_blank() && !record.is_blank() && records >= MAX_POOLS {
            return Err(RegistryError::TooManyPools);
        }
        self.pools.insert(record.name.clone(), record.clone());
        Ok((record, !exists))
    }

    pub fn routes(
        &mut self,
        state: &State,
        change: RouteChange,
    ) -> Result<NewRoutes, RegistryError> {
        let old = self.routes.as_ref().unwrap_or(state.pools.routes());
        let (table, id) = old.changed(change)?;
        let find = |table: &RouteTable| table.position(id.as_ref()?).ok();
        let change = match (&id, find(old), find(&table)) {
            (Some(id), None, _) => format!("{id} added"),
            (Some(id), _, None) => format!("{id} removed"),
            (Some(id), ..) => format!("{id} replaced"),
            (None, ..) if table.is_edited() => "all replaced".to_owned(),
            (None, ..) => "back to the file's".to_owned(),
        };
        let route = find(&table).map(|index| (table.routes()[index].clone(), find(old).is_none()));
        self.routes = Some(table.clone());
        Ok(NewRoutes { table, route, change })
    }
}

impl State {
    pub fn edit_pool(&mut self, record: PoolRecord, now: Now) {
        let name = &record.name;
        let old = self.pools.edit(record.clone());
        let changes = match (old.created, record.created) {
            (true, false) if record.is_blank() => vec!["removed".to_owned()],
            (false, true) => {
                [vec!["created".to_owned()], record.edits.describe_since(&old.edits)].concat()
            }
            _ => record.edits.describe_since(&old.edits),
        };
        if !changes.is_empty() {
            self.events.record(
                now.wall,
                name,
                EventKind::PoolChanged { change: changes.join(", ") },
            );
        }
        self.refresh_policies(name, now);
    }

    /// Servers keep their state: sending them all back to `pending` would be an outage.
    pub fn refresh_policies(&mut self, pool: &PoolName, now: Now) {
        let members = self.pools.get(pool).into_iter().flat_map(PoolState::members);
        for id in members.cloned().collect::<Vec<_>>() {
            let Some(entry) = self.entries.get(&id) else { continue };
            let policy = self.pools.policy_for(&entry.record.spec);
            if policy != *entry.policy {
                self.update(&id, now, |entry| entry.set_policy(policy));
            }
        }
    }

    pub fn edit_routes(&mut self, NewRoutes { table, change, .. }: NewRoutes, now: Now) {
        self.replace_routes(table, change, now);
    }

    pub fn replace_routes(&mut self, table: RouteTable, change: String, now: Now) {
        if table != *self.pools.routes() {
            self.events.record(now.wall, &PoolName::default(), EventKind::RoutesChanged { change });
            self.pools.set_routes(table);
        }
    }
}

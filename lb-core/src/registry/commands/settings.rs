//! Validates an operator's changes to pools and routes, and works out what to store.

use std::collections::BTreeMap;

use super::command::PoolChange;
use crate::{
    config::{MAX_POOLS, PoolEdits, Route, RouteChange, RouteTable},
    model::PoolName,
    registry::{error::RegistryError, state::State},
    store::PoolRecord,
};

/// The changes that a batch has accepted so far, so that each change sees the earlier ones.
#[derive(Default)]
pub(crate) struct StagedSettings {
    pools: BTreeMap<PoolName, PoolRecord>,
    routes: Option<RouteTable>,
}

/// The routes after a change.
pub(crate) struct NewRoutes {
    pub table: RouteTable,
    /// The route that was added or replaced, and whether it is new.
    pub route: Option<(Route, bool)>,
    /// The description for the event.
    pub change: String,
}

impl StagedSettings {
    /// Returns the pool's new record, and whether the pool is new.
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
                let edits = PoolEdits::default().with_patch(&file, fields)?;
                PoolRecord { edits, created: declared.is_none(), name }
            }
            _ if !exists => return Err(RegistryError::NoSuchPool(name)),
            PoolChange::Patch(fields) => {
                PoolRecord { edits: old.edits.with_patch(&file, fields)?, ..old.clone() }
            }
            PoolChange::Remove if declared.is_some() => {
                return Err(RegistryError::PoolDeclared(name));
            }
            PoolChange::Remove if has_servers => return Err(RegistryError::PoolInUse(name)),
            PoolChange::Remove => blank.clone(),
        };
        // A record keeps an empty pool alive, so records need their own limit.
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
        table.check_regex_memory(old)?;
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

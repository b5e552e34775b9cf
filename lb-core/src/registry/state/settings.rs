//! Applies changes to settings that are already saved: pool edits, routes, and a new config file.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{Addresses, State, lifecycle::Cause, pools::PoolState};
use crate::{
    config::{BalancerConfig, RouteTable},
    model::{EventKind, PoolName, ServerState, Source},
    registry::clock::Now,
    store::{PoolRecord, Write},
    upstream::Backend,
};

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

    /// Servers keep their health, because making them all `pending` would cause an outage.
    fn refresh_policies(&mut self, pool: &PoolName, now: Now) {
        let members = self.pools.get(pool).into_iter().flat_map(PoolState::members);
        for id in members.cloned().collect::<Vec<_>>() {
            let Some(entry) = self.entries.get(&id) else { continue };
            let policy = self.pools.policy_for(&entry.record.spec);
            if policy != *entry.policy {
                self.update(&id, now, |entry| entry.set_policy(policy));
            }
        }
    }

    pub fn replace_routes(&mut self, table: RouteTable, change: String, now: Now) {
        if table != *self.pools.routes() {
            self.events.record(now.wall, &PoolName::default(), EventKind::RoutesChanged { change });
            self.pools.set_routes(table);
        }
    }

    /// Applies `config` and `writes`, which have been saved. Returns the backends that it has
    /// marked as lingering, which stay usable for requests that have just read the old snapshot.
    /// The caller clears the mark.
    pub fn reload(
        &mut self,
        config: &BalancerConfig,
        writes: Vec<Write>,
        passed: &Addresses,
        now: Now,
    ) -> Vec<Arc<Backend>> {
        // A server may come back under another id.
        let passed = &(passed | &self.addresses(ServerState::Healthy));
        let serving = self.entries.values().filter(|entry| {
            entry.record.source == Source::Config && entry.state() == ServerState::Healthy
        });
        let lingering: Vec<_> = serving.map(|entry| entry.backend.clone()).collect();
        lingering.iter().for_each(|backend| backend.is_lingering.store(true, SeqCst));

        self.events.record(now.wall, &PoolName::default(), EventKind::Reloaded);
        let changed_pools = self.pools.set_files(config);
        let mut routes = self.pools.routes().if_edited();
        for write in writes {
            match write {
                Write::PutServer(record) => {
                    self.catalog.set(&record.id, Some(record.clone()));
                    self.put(record, Cause::Reloaded, now);
                }
                Write::DeleteServer(id) => {
                    self.catalog.set(&id, None);
                    self.remove(&id, "no longer in the config file", now);
                }
                Write::PutPool(record) => self.edit_pool(record, now),
                Write::DeletePool(name) => {
                    self.edit_pool(PoolRecord::blank(name), now);
                }
                Write::SetRoutes(rebased) => routes = rebased,
                _ => {}
            }
        }
        for name in changed_pools {
            self.refresh_policies(&name, now);
            let change = "by the config file".to_owned();
            self.events.record(now.wall, &name, EventKind::PoolChanged { change });
        }
        let routes = routes.unwrap_or_else(|| RouteTable::from_file(&config.routes));
        self.replace_routes(routes, "by the config file".to_owned(), now);
        self.mark_healthy(passed, "passed its first probe", now);
        self.address_policy.reload(config);
        self.entries.values().for_each(|entry| entry.backend.enforce_address_policy());
        lingering
    }
}

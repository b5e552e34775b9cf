//! A new config, put into force while requests flow. It follows the same rules as a start.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use crate::registry::{
    HealthStatus, Now, ProbeTarget, Registry, RegistryError, commit::cluster, state::State,
    state::lifecycle::Cause, state::reconcile::reconcile,
};
use crate::{
    config::{Config, DeclaredServer, RouteTable},
    model::{EventKind, HealthPolicy, PoolName, ServerId, ServerState, ServerUrl, Source},
    store::{Contents, PoolRecord, Write},
    upstream::{Backend, PoolShared},
};

/// Far longer than a request takes from reading a snapshot to picking from it.
const LINGER_TIME: Duration = Duration::from_millis(100);

/// Servers by their pool and URL.
pub type Addresses = HashSet<(PoolName, ServerUrl)>;

impl Registry {
    /// Applies `config` whole or not at all. Servers that stay keep their health and their counts.
    /// Those that it adds get traffic at once if they are `passed`, as by [`crate::health::preflight`].
    pub async fn reload(&self, config: &Config, passed: Addresses) -> Result<(), RegistryError> {
        let (shared, config) = (self.shared.clone(), config.clone());
        // A task of its own, so that a caller who gives up cannot part the disk from memory.
        let reload = tokio::spawn(async move {
            let mut store = shared.store.lock().await;
            let open = store.as_mut().ok_or(RegistryError::Stopped)?;
            if shared.lock().is_suspended {
                return Err(RegistryError::Suspended);
            }
            let writes = match open.shared() {
                Some(database) => cluster::apply_config(&shared, database, &config).await?,
                None => {
                    let writes = shared.lock().plan_reload(&config, Now::read());
                    open.commit(&writes).await.map(|()| writes)?
                }
            };
            let lingering = shared.change(|state, now| state.reload(&config, writes, &passed, now));
            drop(store);
            tokio::time::sleep(LINGER_TIME).await;
            lingering.iter().for_each(|backend| backend.is_lingering.store(false, SeqCst));
            Ok(())
        });
        reload.await.map_err(|_| RegistryError::Stopped)?
    }

    /// Stand-ins for the servers of `config` that no probe has judged here, to probe before a reload.
    pub(crate) fn preflight_targets(&self, config: &Config) -> Vec<(PoolName, ProbeTarget)> {
        let state = self.shared.lock();
        let judged =
            &state.addresses(ServerState::Healthy) | &state.addresses(ServerState::Unhealthy);
        let mut targets = Vec::new();
        for (name, file) in &config.pools {
            let known = state.pools.get(name).map(|pool| pool.record.edits.surviving(file));
            let settings = known.unwrap_or_default().over(file).0;
            let pool_shared = Arc::new(PoolShared::default());
            pool_shared.forwarding.store(Arc::new(settings.forwarding(name)));
            pool_shared.tls.store(config.keyring.pools.get(name).cloned());
            for DeclaredServer { spec, .. } in file.servers.iter().filter(|server| !server.drain) {
                if judged.contains(&(name.clone(), spec.url.clone())) {
                    continue;
                }
                let id = ServerId::derive(name, &spec.url, |_| false);
                let backend = Backend::new(
                    id,
                    spec.url.clone(),
                    pool_shared.clone(),
                    state.address_policy.clone(),
                );
                backend.set_source(Source::Config);
                let policy = Arc::new(HealthPolicy::of(spec, &settings.health));
                targets.push((
                    name.clone(),
                    ProbeTarget::new(backend, policy, HealthStatus::Pending, false),
                ));
            }
        }
        targets
    }

    /// Where the servers in this state are.
    pub fn addresses(&self, state: ServerState) -> Addresses {
        self.shared.lock().addresses(state)
    }

    /// Lets pending servers at these addresses have traffic, as if they had passed a probe.
    pub fn mark_healthy(&self, passed: &Addresses, reason: &str) {
        self.shared.change(|state, now| state.mark_healthy(passed, reason, now));
    }
}

impl State {
    fn addresses(&self, state: ServerState) -> Addresses {
        let specs =
            self.entries.values().filter(|it| it.state() == state).map(|it| &it.record.spec);
        specs.map(|spec| (spec.pool.clone(), spec.url.clone())).collect()
    }

    pub(crate) fn plan_reload(&self, config: &Config, now: Now) -> Vec<Write> {
        let stored = Contents {
            servers: self.catalog.records().map(|record| ((**record).clone(), None)).collect(),
            pools: self.pools.records().cloned().collect(),
            routes: self.pools.routes().if_edited(),
            ..Contents::default()
        };
        reconcile(&stored, config, now.wall).writes
    }

    /// Takes `writes`, which are on disk by now. Returns the servers that have been told to linger.
    pub(crate) fn reload(
        &mut self,
        config: &Config,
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

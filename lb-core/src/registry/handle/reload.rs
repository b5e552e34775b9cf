//! Applies a new config while requests flow. A reload follows the same rules as a start.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use super::Registry;
use crate::{
    config::{BalancerConfig, Config, DeclaredServer},
    model::{HealthPolicy, PoolName, ServerId, ServerState, Source},
    registry::{
        error::RegistryError,
        probe_target::{HealthStatus, ProbeTarget},
        state::Addresses,
    },
    upstream::{Backend, PoolShared},
};

/// How long a removed server stays usable. It is far longer than a request takes from reading a
/// snapshot to picking a server.
const LINGER_TIME: Duration = Duration::from_millis(100);

impl Registry {
    /// Applies all of `config` or none of it. Servers that stay keep their health and their
    /// counters. A new server gets traffic at once if it is in `passed`, which
    /// [`crate::health::preflight`] returns.
    pub async fn reload(&self, config: &Config, passed: Addresses) -> Result<(), RegistryError> {
        self.reload_with(&config.clone().into(), passed).await
    }

    /// Like [`Self::reload`], with the keys that only a [`BalancerConfig`] holds.
    pub async fn reload_with(
        &self,
        config: &BalancerConfig,
        passed: Addresses,
    ) -> Result<(), RegistryError> {
        let (committer, config) = (self.committer.clone(), config.clone());
        // The reload runs in its own task, so that a cancelled caller cannot leave the database and
        // memory out of step.
        let reload = tokio::spawn(async move {
            let lingering = committer.reload(&config, &passed).await?;
            tokio::time::sleep(LINGER_TIME).await;
            lingering.iter().for_each(|backend| backend.is_lingering.store(false, SeqCst));
            Ok(())
        });
        reload.await.map_err(|_| RegistryError::Stopped)?
    }

    /// Temporary probe targets for the servers in `config` whose health is not known yet, so that
    /// they can be probed before a reload.
    pub(crate) fn preflight_targets(&self, config: &Config) -> Vec<(PoolName, ProbeTarget)> {
        let state = self.shared.lock();
        let judged =
            &state.addresses(ServerState::Healthy) | &state.addresses(ServerState::Unhealthy);
        let mut targets = Vec::new();
        for (name, file) in &config.pools {
            let file = &file.clone().into();
            let known = state.pools.get(name).map(|pool| pool.record.edits.retained_by(file));
            let settings = known.unwrap_or_default().apply_to(file).0;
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

    /// The addresses of the servers that are in `state`.
    pub fn addresses(&self, state: ServerState) -> Addresses {
        self.shared.lock().addresses(state)
    }

    /// Marks the pending servers at these addresses as healthy, as if they had passed a probe.
    pub fn mark_healthy(&self, passed: &Addresses, reason: &str) {
        self.shared.change(|state, now| state.mark_healthy(passed, reason, now));
    }
}

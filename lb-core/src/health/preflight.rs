//! Probes the new servers of a config before the config is applied.
//!
//! Without this, a reload that replaces a pool's servers would leave the pool with no healthy
//! server until the first probes had finished.

use std::time::Duration;

use tokio::{task::JoinSet, time::timeout};

use super::{
    dns::refresh_addresses,
    probe::{ProbeResult, probe},
};
use crate::{
    config::Config,
    model::ProbeKind,
    net::{Resolver, descriptors},
    registry::{Addresses, Registry},
};

const MAX_CONCURRENT_PROBES: usize = 256;
const PREFLIGHT_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the servers in `config` that are new to `registry` and pass a probe now.
pub async fn preflight(registry: &Registry, resolver: &Resolver, config: &Config) -> Addresses {
    let (mut passed, mut probes) = (Addresses::new(), JoinSet::new());
    let mut waiting = registry.preflight_targets(config).into_iter();
    // The regular probes go on meanwhile, and use the same part of the descriptor reserve.
    let max_concurrent = MAX_CONCURRENT_PROBES.min(descriptors::max_probes().div_ceil(2));
    let probe_all = async {
        loop {
            for (pool, target) in waiting.by_ref().take(max_concurrent - probes.len()) {
                let resolver = resolver.clone();
                probes.spawn(async move {
                    let is_probed = target.policy.load().kind != ProbeKind::Off;
                    let passed = is_probed
                        && tokio::select! {
                            () = refresh_addresses(&resolver, &target) => false,
                            result = probe(&target) => result == ProbeResult::Pass,
                        };
                    passed.then(|| (pool, target.backend.url().clone()))
                });
            }
            let Some(probed) = probes.join_next().await else { return };
            passed.extend(probed.ok().flatten());
        }
    };
    // Servers that have not passed by the timeout start as pending.
    let _ = timeout(PREFLIGHT_TIMEOUT, probe_all).await;
    passed
}

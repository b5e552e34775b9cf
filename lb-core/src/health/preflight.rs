//! Probing the servers of a config before it is put into force. Without that, a reload which replaces
//! a pool's servers would leave it with none until their first probes had come back.

use std::time::Duration;

use tokio::{task::JoinSet, time::timeout};

use super::{Probe, dns::refresh_addresses, probe::probe};
use crate::{
    config::Config,
    model::ProbeKind,
    net::Resolver,
    registry::{Addresses, Registry},
};

const MOST_AT_ONCE: usize = 256;
const WITHIN: Duration = Duration::from_secs(5);

/// Those of the servers in `config` that are new to `registry`, and pass a probe now.
pub async fn vet(registry: &Registry, resolver: &Resolver, config: &Config) -> Addresses {
    let (mut proven, mut probes) = (Addresses::new(), JoinSet::new());
    let mut waiting = registry.newcomers(config).into_iter();
    let probe_all = async {
        loop {
            for (pool, watch) in waiting.by_ref().take(MOST_AT_ONCE - probes.len()) {
                let resolver = resolver.clone();
                probes.spawn(async move {
                    let is_probed = watch.policy.load().kind != ProbeKind::Off;
                    let passed = is_probed
                        && tokio::select! {
                            () = refresh_addresses(&resolver, &watch) => false,
                            result = probe(&watch) => result == Probe::Pass,
                        };
                    passed.then(|| (pool, watch.backend.url().clone()))
                });
            }
            let Some(probed) = probes.join_next().await else { return };
            proven.extend(probed.ok().flatten());
        }
    };
    // The rest start as pending.
    let _ = timeout(WITHIN, probe_all).await;
    proven
}

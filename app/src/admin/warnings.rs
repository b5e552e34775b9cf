//! Problems that an operator should fix, although requests are still being served.

use std::{collections::BTreeSet, time::SystemTime};

use lb_core::{metrics::Limit, model::NodeState};

use super::{access::Role, lock::lock, state::Admin};
use crate::dashboard::format;

const MAX_CERTIFICATE_WARNINGS: usize = 5;

pub fn warnings(admin: &Admin, role: Role) -> Vec<String> {
    let store = admin.registry.store_error();
    let store = store.map(|error| {
        let meanwhile = match admin.registry.is_shared() {
            true => ". Requests and probes go on from memory, and this node lets no lease lapse",
            false => "",
        };
        format!("changes are refused, because {error}{meanwhile}")
    });
    let nodes = admin.registry.nodes().into_iter();
    let differing = nodes.filter(|node| node.state == NodeState::Live && !node.same_config);
    let differing = Some(Vec::from_iter(differing.map(|node| node.name)))
        .filter(|differing| !differing.is_empty());
    let differing = differing.map(|differing| {
        let nodes = format::node_names(&differing);
        format!("the config file gives other pools or routes on {nodes}; give every node the same")
    });
    let reload = match &*lock(&admin.process.last_reload) {
        Ok(reloaded) => reloaded.warning(),
        Err(failure) => {
            let reason = if role == Role::Admin { &failure.reason } else { &failure.redacted };
            Some(format!("the last reload failed, and changed nothing: {reason}"))
        }
    };
    let upgrade = lock(&admin.process.failed_upgrade).clone();
    let upgrade =
        upgrade.map(|why| format!("the last upgrade failed, so this is the old process: {why}"));
    let (certificate_store, now) = (admin.certificate_store(), SystemTime::now().into());
    let certificates = certificate_store
        .certificates
        .iter()
        .filter_map(|it| it.warning(now))
        .take(MAX_CERTIFICATE_WARNINGS);
    let limits = Limit::ALL.iter().filter(|limit| limit.was_reached_lately());
    let limits = limits.map(|limit| format!("in the last minute: {}", limit.message()));
    let own = store.into_iter().chain(reload).chain(upgrade).chain(differing).chain(certificates);
    own.chain(slow_pools(admin)).chain(limits).collect()
}

/// Names the pools whose requests go to slow servers, which no server's state shows.
fn slow_pools(admin: &Admin) -> Option<String> {
    let with_slow = BTreeSet::from_iter(admin.registry.slow_addresses().into_iter().map(|it| it.0));
    let has_none_healthy =
        |name: &_| admin.registry.pool_settings(name).is_ok_and(|it| it.0.healthy == 0);
    let mut pools = with_slow.into_iter().filter(has_none_healthy);
    let first = pools.next()?;
    let others = match pools.count() {
        0 => String::new(),
        more => format!(", as in {}", format::plural(more, "other pool", "other pools")),
    };
    Some(format!(
        "pool {first} has no healthy server, so its requests go to those that only time out{others}"
    ))
}

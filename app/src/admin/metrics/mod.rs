//! `/metrics`. Each scrape reads the current pools and servers, so the series of a removed pool or
//! server disappear with it.

mod exposition;

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed};

pub use exposition::Exposition;
use lb_core::{
    metrics::Limit,
    model::{BreakerState, ClusterView, NodeState, ServerState, ServerView},
    net::descriptors,
};

use super::{
    process::PANICS,
    state::{Admin, AdminState},
};

const STATES: [ServerState; 5] = {
    use ServerState::*;
    [Pending, Healthy, Unhealthy, Draining, Evicted]
};

pub async fn scrape(admin: AdminState) -> Exposition {
    let mut page = Exposition::default();
    // With thousands of servers, this takes long enough to delay probes on the same thread.
    tokio::task::block_in_place(|| {
        let servers = admin.registry.servers();
        process(&mut page, &admin);
        nodes(&mut page, &admin);
        pools(&mut page, &admin, &servers);
        each_server(&mut page, &admin, &servers);
    });
    page
}

#[rustfmt::skip]
fn process(page: &mut Exposition, admin: &Admin) {
    let (traffic, proxy) = (admin.proxy.traffic(), &admin.proxy);
    let tasks = proxy.tasks() + tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    page.family("steelyard_build_info", "The version that is running.").sample(&version, 1);
    for (name, value, help) in [
        ("steelyard_start_time_seconds", admin.process.started_at.unix_millis() / 1000, "When this process started."),
        ("steelyard_workers", proxy.workers() as u64, "Workers that accept connections."),
        ("steelyard_worker_restarts_total", proxy.worker_restarts(), "Workers that have died."),
        ("steelyard_panics_total", PANICS.load(Relaxed), "Panics, each of which is a bug."),
        ("steelyard_tasks", tasks as u64, "Asynchronous tasks that are alive."),
        ("steelyard_connections", traffic.connections, "Open client connections."),
        ("steelyard_descriptor_budget", descriptors::budget().into(), "File descriptors that traffic may use."),
        ("steelyard_descriptors_used", descriptors::used().into(), "The part of the budget that is in use."),
        ("steelyard_descriptor_reserve", descriptors::reserve() as u64, "File descriptors that are kept from traffic."),
        ("steelyard_failed_handshakes_total", traffic.failed_handshakes, "Connections that ended in TLS or PROXY."),
        ("steelyard_udp_flows", traffic.flows, "Open UDP flows."),
        ("steelyard_udp_dropped_total", traffic.dropped_datagrams, "Datagrams that there was no room for."),
        ("steelyard_received_bytes_total", traffic.bytes_received, "Bytes from clients."),
        ("steelyard_sent_bytes_total", traffic.bytes_sent, "Bytes to clients."),
        ("steelyard_unserved_total", traffic.unserved, "Requests for which no server was usable."),
        ("steelyard_cut_off_total", traffic.cut_off, "Replies that their server did not finish."),
        ("steelyard_access_log_dropped_total", admin.dropped_access_records(), "Requests that the access log lacks."),
        ("steelyard_database_writable", admin.registry.store_error().is_none().into(), "0 if the last write failed."),
        ("steelyard_last_reload_successful", (!admin.process.has_failed_reload()).into(), "0 if it failed."),
        ("steelyard_last_upgrade_successful", (!admin.process.has_failed_upgrade()).into(), "0 if it failed."),
    ] {
        page.family(name, help).sample(&[], value);
    }
    page.family("steelyard_stalled_seconds_total", "Time for which the balancer itself was not running.");
    page.sample(&[], admin.registry.stalled_time().as_secs_f64());
    page.family("steelyard_limit_reached_total", "Times that one of the balancer's limits was reached.");
    Limit::ALL.iter().for_each(|limit| page.sample(&[("limit", limit.name())], limit.count()));
    page.family("steelyard_certificate_expiry_timestamp_seconds", "When a certificate expires.");
    for certificate in &admin.certificate_store().certificates {
        let labels = [("setting", &*certificate.setting), ("name", certificate.name())];
        page.sample(&labels, certificate.expires_at.unix_millis() / 1000);
    }
}

fn nodes(page: &mut Exposition, admin: &Admin) {
    use NodeState::*;
    let ClusterView { nodes, disputed, .. } = admin.registry.cluster();
    if nodes.is_empty() {
        return;
    }
    page.family("steelyard_nodes", "Nodes that share the database, in each state.");
    for state in [Live, Silent, Stopped, CutOff, Unknown] {
        page.sample(
            &[("state", state.as_str())],
            nodes.iter().filter(|it| it.state == state).count(),
        );
    }
    page.family("steelyard_disputed_servers", "Servers that only some nodes find healthy.");
    page.sample(&[], disputed);
}

fn pools(page: &mut Exposition, admin: &Admin, servers: &[ServerView]) {
    let (pools, unrouted) = (admin.registry.pool_totals(), admin.proxy.unrouted());
    let label = |name| [("pool", name)];
    let replies =
        || pools.iter().map(|pool| (pool.name.as_str(), &pool.replies)).chain([("", &unrouted)]);
    page.family("steelyard_requests_total", "Requests, by the status that the client got.");
    replies().for_each(|(name, replies)| page.by_status(&label(name), replies));
    page.family("steelyard_request_duration_seconds", "From a request's head to its reply's.");
    replies().for_each(|(name, replies)| page.histogram(&label(name), replies));
    page.family("steelyard_retries_total", "Requests sent again after a server failed them.");
    pools.iter().for_each(|pool| page.sample(&label(pool.name.as_str()), pool.retries));
    page.family("steelyard_rate_limited_total", "Requests that a rate limit refused.");
    pools.iter().for_each(|pool| page.sample(&label(pool.name.as_str()), pool.rate_limited));

    let mut counts = HashMap::<_, usize>::new();
    servers.iter().for_each(|server| *counts.entry((&server.pool, server.state)).or_default() += 1);
    page.family("steelyard_pool_servers", "Servers in each state.");
    for (pool, state) in pools.iter().flat_map(|pool| STATES.map(|state| (&pool.name, state))) {
        let count = counts.get(&(pool, state)).unwrap_or(&0);
        page.sample(&[("pool", pool.as_str()), ("state", state.as_str())], count);
    }
    let mut slow = HashMap::<_, usize>::new();
    for (pool, _) in admin.registry.slow_addresses() {
        *slow.entry(pool).or_default() += 1;
    }
    page.family("steelyard_pool_slow_servers", "Servers that are out only for timeouts.");
    for pool in &pools {
        page.sample(&label(pool.name.as_str()), slow.get(&pool.name).unwrap_or(&0));
    }
}

fn labels(server: &ServerView) -> [(&str, &str); 2] {
    [("pool", server.pool.as_str()), ("server", server.id.as_str())]
}

fn each_server(page: &mut Exposition, admin: &Admin, servers: &[ServerView]) {
    page.family("steelyard_server_state", "1 for the state that a server is in.");
    for (server, state) in servers.iter().flat_map(|server| STATES.map(|state| (server, state))) {
        let [pool, id] = labels(server);
        page.sample(&[pool, id, ("state", state.as_str())], u8::from(server.state == state));
    }
    let mut family = |name, help, value: fn(&ServerView) -> u64| {
        page.family(name, help);
        servers.iter().for_each(|server| page.sample(&labels(server), value(server)));
    };
    family("steelyard_server_requests_total", "Requests sent to a server.", |it| it.requests);
    family("steelyard_server_failures_total", "Requests that a server failed.", |it| it.failures);
    family("steelyard_server_in_flight", "Requests that a server has now.", |it| {
        it.in_flight.into()
    });
    family("steelyard_server_breaker_open", "1 unless a server's breaker is closed.", |it| {
        (it.breaker != BreakerState::Closed).into()
    });
    page.family("steelyard_server_duration_seconds", "From a request's end to a server's reply.");
    for server in servers.iter().filter(|server| server.requests > 0) {
        let replies = admin.registry.backend(&server.id).and_then(|backend| backend.totals());
        replies.inspect(|replies| page.histogram(&labels(server), replies));
    }
}

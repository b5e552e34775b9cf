//! Clusters: several nodes that share one PostgreSQL database.

mod connection_limit;
mod eviction;
mod export_import;
mod libpq;
mod outage;
mod pooler;
mod relay;
mod replication;
mod standby;
mod startup;
mod tls;

use futures_util::future::join_all;
use serde_json::Value;

use crate::support::{Backend, Balancer, FAST_PROBES, Postgres, TestDir, wait_until};

/// Starts a node. `more` is appended to its config file.
async fn node(url: &str, name: &str, more: &str) -> Balancer {
    TestDir::new().serve(&node_config(url, name, more)).await
}

pub fn node_config(url: &str, name: &str, more: &str) -> String {
    format!("database: {url}\nnode: {name}\n{FAST_PROBES}\n{more}")
}

/// Starts three nodes at the same time, on a database with no tables.
async fn three_nodes() -> (Postgres, [Balancer; 3]) {
    let database = Postgres::start().await;
    let nodes = join_all(["one", "two", "three"].map(|name| node(&database.url, name, ""))).await;
    for node in &nodes {
        wait_until("each node knows the others", async || node.live_nodes().await == 3).await;
    }
    (database, nodes.try_into().ok().unwrap())
}

/// Waits until a server's field has `value` on every node. Unlike `wait_for_field`, this also waits
/// for a server that a node does not list yet.
pub async fn wait_on_all(nodes: &[&Balancer], id: &str, field: &str, value: impl Into<Value>) {
    let (route, value) = (format!("GET /api/servers/{id}"), value.into());
    for node in nodes {
        let what = format!("{id} has {field} {value} on {}", node.admin);
        wait_until(&what, async || node.call(&route, "").await.1[field] == value).await;
    }
}

pub async fn register_healthy(nodes: &[&Balancer], backend: &Backend) {
    nodes[0].register(serde_json::json!({"id": backend.name, "url": backend.url()})).await;
    wait_on_all(nodes, backend.name, "state", "healthy").await;
}

/// The host and port in one of the URLs that [`Postgres`] gives.
fn address_in(url: &str) -> &str {
    url.split(['@', '/']).nth(3).unwrap()
}

impl Postgres {
    /// Waits until `query` gives `value`.
    async fn wait_for(&mut self, query: &str, value: &str) {
        let (what, command) = (format!("{query} gives {value}"), format!("query {query}"));
        wait_until(&what, async || self.control(&command).await == value).await;
    }

    /// Changes a setting that needs no restart.
    async fn set(&mut self, name: &str, value: &str) {
        self.control(&format!("sql ALTER SYSTEM SET {name} = '{value}'")).await;
        self.control("sql SELECT pg_reload_conf()").await;
        self.wait_for(&format!("SHOW {name}"), value).await;
    }

    /// Restarts with files from `dir` in the data folder. Each pair is the name there, and the file.
    async fn restart_with(&mut self, dir: &TestDir, files: &[(&str, &str)]) {
        self.control("stop").await;
        for (name, file) in files {
            self.control(&format!("install {name} {}", dir.path(file).display())).await;
        }
        self.control("start").await;
    }
}

impl Balancer {
    async fn cluster(&self) -> Value {
        self.ok("GET /api/nodes", "").await
    }

    pub async fn live_nodes(&self) -> usize {
        let cluster = self.cluster().await;
        cluster["nodes"].as_array().unwrap().iter().filter(|node| node["state"] == "live").count()
    }

    async fn warnings(&self) -> String {
        self.ok("GET /api/status", "").await["warnings"].to_string()
    }

    async fn wait_for_warning(&self, text: &str) {
        let what = format!("a warning says {text:?}");
        wait_until(&what, async || self.warnings().await.contains(text)).await;
    }

    /// Registers a server that is never probed. Returns the status of the response.
    async fn try_to_add(&self, id: &str) -> u16 {
        let body = serde_json::json!({"id": id, "url": "127.0.0.1:1", "pool": id, "health": "off"});
        self.call("POST /register", body).await.0
    }

    async fn wait_until_writable(&self, id: &str) {
        wait_until("a write succeeds", async || self.try_to_add(id).await < 300).await;
    }
}

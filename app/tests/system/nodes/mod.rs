//! Several nodes and a PostgreSQL.

mod eviction;
mod export_import;
mod outage;
mod relay;
mod replication;

use futures_util::future::join_all;
use serde_json::Value;

use crate::support::{Backend, Balancer, Home, Postgres, QUICK, until};

/// `more` is added to its file.
async fn node(url: &str, name: &str, more: &str) -> Balancer {
    Home::new().serve(&file(url, name, more)).await
}

fn file(url: &str, name: &str, more: &str) -> String {
    format!("database: {url}\nnode: {name}\n{QUICK}\n{more}")
}

/// They start together, on a database with no tables.
async fn three_nodes() -> (Postgres, [Balancer; 3]) {
    let database = Postgres::start().await;
    let nodes = join_all(["one", "two", "three"].map(|name| node(&database.url, name, ""))).await;
    for node in &nodes {
        until("each node knows the others", async || node.live_nodes().await == 3).await;
    }
    (database, nodes.try_into().ok().unwrap())
}

/// Unlike `until_field`, it waits for a server that is not there yet.
async fn everywhere(nodes: &[&Balancer], id: &str, field: &str, value: impl Into<Value>) {
    let (route, value) = (format!("GET /api/servers/{id}"), value.into());
    for node in nodes {
        let what = format!("{id} has {field} {value} on {}", node.admin);
        until(&what, async || node.call(&route, "").await.1[field] == value).await;
    }
}

async fn admit(nodes: &[&Balancer], backend: &Backend) {
    nodes[0].register(serde_json::json!({"id": backend.name, "url": backend.url()})).await;
    everywhere(nodes, backend.name, "state", "healthy").await;
}

impl Balancer {
    async fn fleet(&self) -> Value {
        self.ok("GET /api/nodes", "").await
    }

    async fn live_nodes(&self) -> usize {
        let fleet = self.fleet().await;
        fleet["nodes"].as_array().unwrap().iter().filter(|node| node["state"] == "live").count()
    }

    async fn warnings(&self) -> String {
        self.ok("GET /api/status", "").await["warnings"].to_string()
    }
}

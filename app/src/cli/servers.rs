//! `steelyard servers`.

use std::{collections::BTreeMap, time::Duration};

use axum::http::Method;
use clap::{Args, Subcommand};
use lb_core::model::{
    ConfigDuration, Count, InvalidValue, PoolName, Port, ServerId, ServerState, ServerUrl,
    ServerView, Source, Weight,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{
    api::{Api, ClientArgs},
    failure::Failure,
    output::{print_error, print_line, table},
};
use crate::{admin::Role, dashboard::format};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct ServersArgs {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    to: ClientArgs,
}

#[derive(Subcommand)]
enum Action {
    /// List them
    #[command(alias = "ls")]
    List {
        /// Only those of this pool
        #[arg(long, value_name = "NAME")]
        pool: Option<PoolName>,
    },
    /// Register one. It gets traffic once it has passed a probe
    Add {
        /// Like 10.0.0.5:3000
        url: ServerUrl,
        #[command(flatten)]
        options: ServerOptions,
    },
    /// Set one's weight
    Weight {
        id: ServerId,
        #[arg(allow_negative_numbers = true)]
        weight: Weight,
    },
    /// Send one nothing new, until it is enabled
    Drain {
        id: ServerId,
        /// Return only when its last request has finished, on every node
        #[arg(long)]
        wait: bool,
        /// Give up waiting after this long, like 30s
        #[arg(long, value_name = "TIME", requires = "wait")]
        timeout: Option<ConfigDuration>,
    },
    /// Put a drained or evicted one back
    Enable { id: ServerId },
    /// Forget one. If it renews a lease, it comes back: drain it instead
    #[command(alias = "rm")]
    Remove { id: ServerId },
}

/// What a server says of itself, but for its address.
#[derive(Args)]
pub struct ServerOptions {
    /// [default: made from its address]
    #[arg(long)]
    id: Option<ServerId>,
    /// [default: default]
    #[arg(long, value_name = "NAME")]
    pool: Option<PoolName>,
    /// [default: 1]
    #[arg(long, allow_negative_numbers = true)]
    weight: Option<Weight>,
    /// It gets traffic only while no other server can take it
    #[arg(long)]
    backup: bool,
    /// The most requests in flight to it
    #[arg(long, value_name = "N")]
    #[arg(allow_negative_numbers = true)]
    max_connections: Option<Count>,
    /// The path to probe, or grpc, tcp or off [default: as its pool]
    #[arg(long, value_name = "PATH")]
    health: Option<String>,
    /// The port to probe [default: its own]
    #[arg(long, value_name = "PORT")]
    health_port: Option<Port>,
    /// How long it may take to start, like 2m. Until then, failed probes do not count
    #[arg(long, value_name = "TIME")]
    start_period: Option<ConfigDuration>,
    /// Repeat it for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = label)]
    label: Vec<(String, String)>,
}

fn label(text: &str) -> Result<(String, String), InvalidValue> {
    let pair = text.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned()));
    pair.ok_or_else(|| InvalidValue::new("write a label like zone=east"))
}

impl ServerOptions {
    /// A body for `/register`. The caller adds the address.
    pub fn into_body(self) -> Value {
        let health = self.health();
        let Self { id, pool, weight, backup, max_connections, label, .. } = self;
        json!({
            "id": id, "pool": pool, "weight": weight, "backup": backup, "health": health,
            "max_connections": max_connections, "labels": BTreeMap::from_iter(label),
        })
    }

    /// Names only the keys that are set, because a balancer of an earlier release rejects the newer ones.
    fn health(&self) -> Value {
        let port = self.health_port.map(|port| ("port", json!(port.get())));
        let start_period = self.start_period.map(|period| ("start_period", json!(period)));
        if port.is_none() && start_period.is_none() {
            return json!(self.health);
        }
        let key = |word: &str| if word.trim().starts_with('/') { "path" } else { "type" };
        let short_form = self.health.as_deref().map(|word| (key(word), json!(word)));
        Value::from_iter([short_form, port, start_period].into_iter().flatten())
    }
}

#[derive(Serialize, Deserialize)]
struct Listing {
    servers: Vec<ServerView>,
}

pub async fn run(ServersArgs { action, to }: ServersArgs) -> Result<(), Failure> {
    let action = action.unwrap_or(Action::List { pool: None });
    let role = match action {
        Action::List { .. } => Role::Reader,
        _ => Role::Admin,
    };
    let (api, json) = (to.connection.acting_as(role), to.json);
    let server: ServerView = match action {
        Action::List { pool } => return list(&api, pool, json).await,
        Action::Add { url, options } => {
            let mut body = options.into_body();
            body["url"] = json!(url);
            let server: ServerView = api.call(Method::POST, "/register", Some(&body)).await?;
            if server.source == Source::Config {
                print_error(
                    "warning",
                    format!("{} is in the config file, whose settings stand", server.id),
                );
            }
            server
        }
        Action::Weight { id, weight } => {
            api.call(Method::PATCH, &path(&id, ""), Some(&json!({"weight": weight}))).await?
        }
        Action::Drain { id, wait, timeout } => {
            let server = api.call(Method::POST, &path(&id, "/drain"), None).await?;
            if wait { until_drained(&api, server, timeout).await? } else { server }
        }
        Action::Enable { id } => api.call(Method::POST, &path(&id, "/enable"), None).await?,
        Action::Remove { id } => {
            api.call::<()>(Method::DELETE, &path(&id, ""), None).await?;
            print_line(if json {
                json!({"removed": id}).to_string()
            } else {
                format!("removed {id}")
            });
            return Ok(());
        }
    };
    print_line(if json { json!(server).to_string() } else { rows(&[server]) });
    Ok(())
}

fn path(id: &ServerId, rest: &str) -> String {
    format!("/api/servers/{id}{rest}")
}

async fn list(api: &Api, pool: Option<PoolName>, json: bool) -> Result<(), Failure> {
    let mut listing: Listing = api.get("/api/servers").await?;
    if let Some(pool) = pool {
        // Fetch the pool, so that a mistyped name gives an error rather than an empty list.
        api.get::<Value>(&format!("/api/pools/{pool}")).await?;
        listing.servers.retain(|server| server.pool == pool);
    }
    print_line(match &listing.servers[..] {
        _ if json => json!(listing).to_string(),
        [] => "No server has joined. `steelyard servers add URL` adds one.".to_owned(),
        servers => rows(servers),
    });
    Ok(())
}

async fn until_drained(
    api: &Api,
    mut server: ServerView,
    timeout: Option<ConfigDuration>,
) -> Result<ServerView, Failure> {
    let began = Instant::now();
    while server.is_busy() {
        let left = match server.in_flight {
            0 => format!("requests from {}", format::node_names(&server.busy_nodes)),
            here => format::plural(here, "request", "requests"),
        };
        let id = &server.id;
        if !matches!(server.state, ServerState::Draining | ServerState::Evicted) {
            return Err(format!("{id} has been enabled meanwhile; drain it again").into());
        }
        if let Some(timeout) = timeout.filter(|timeout| began.elapsed() >= timeout.get()) {
            return Err(
                format!("{id} still has {left} after {timeout}; it goes on draining").into()
            );
        }
        sleep(POLL_INTERVAL).await;
        server = api.get(&path(id, "")).await?;
    }
    Ok(server)
}

fn rows(servers: &[ServerView]) -> String {
    let row = |server: &ServerView| {
        let is_healthy = server.state == ServerState::Healthy;
        [
            server.id.to_string(),
            server.pool.to_string(),
            server.url.to_string(),
            server.state.to_string(),
            server.weight.to_string(),
            server.in_flight.to_string(),
            server.requests.to_string(),
            server.failures.to_string(),
            if is_healthy { String::new() } else { server.reason.clone() },
        ]
    };
    let headings =
        ["ID", "POOL", "URL", "STATE", "#WEIGHT", "#ACTIVE", "#REQUESTS", "#FAILURES", "REASON"];
    table(headings, servers.iter().map(row))
}

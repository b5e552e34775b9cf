//! Clients of Steelyard's admin listener: registering servers and open dashboards.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::try_join_all};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::{
    Result,
    load::{self, Connection},
    origin::Origin,
};

const REGISTERING_CLIENTS: usize = 32;
const HEALTHY_TIMEOUT: Duration = Duration::from_secs(60);
/// A dashboard gets five frames a second, so a gap this long means that they have stopped.
const FRAME_TIMEOUT: Duration = Duration::from_secs(2);

/// Registers `count` backup servers. Returns the time to each acknowledgement, in order.
pub async fn register_backups(admin: u16, origin: &Origin, count: usize) -> Result<Vec<Duration>> {
    let clients = load::connect(admin, REGISTERING_CLIENTS).await?;
    let server = |n| json!({"id": format!("s{n}"), "port": origin.backup_port(n), "backup": true});
    register(clients, count, server, 201).await
}

/// Registers `count` servers, shared out between `clients`. Each registration must get `status`.
/// Returns the time to each acknowledgement, in order.
pub async fn register(
    clients: impl IntoIterator<Item = Connection>,
    count: usize,
    server: impl Fn(usize) -> Value,
    status: u16,
) -> Result<Vec<Duration>> {
    let (next, acknowledged, start_time) = (Cell::new(0), RefCell::new(Vec::new()), Instant::now());
    let register = async |mut client: Connection| {
        while let Some(n) = Some(next.replace(next.get() + 1)).filter(|&n| n < count) {
            client.request("POST", "/register", &server(n).to_string(), status).await?;
            acknowledged.borrow_mut().push(start_time.elapsed());
        }
        Result::Ok(())
    };
    try_join_all(clients.into_iter().map(register)).await?;
    Ok(acknowledged.take())
}

/// Returns once pool `default` has exactly this many healthy servers.
pub async fn wait_for_healthy(admin: u16, count: usize) -> Result<()> {
    let (mut client, start_time) = (Connection::open(admin).await?, Instant::now());
    loop {
        let pool: Value = serde_json::from_slice(client.get("/api/pools/default").await?)?;
        if pool["healthy"] == count {
            return Ok(());
        }
        if start_time.elapsed() > HEALTHY_TIMEOUT {
            return Err(format!("{count} servers were to be healthy: {pool}").into());
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// Keeps a dashboard's socket open on each of `pages` while `work` runs.
pub async fn with_dashboards_open<T>(
    admin: u16,
    pages: &[String],
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let open =
        |page| tokio_tungstenite::connect_async(format!("ws://127.0.0.1:{admin}/ws?page={page}"));
    let sockets = try_join_all(pages.iter().map(open)).await?;
    let readers = sockets.into_iter().map(async |(mut socket, _)| {
        while let Ok(Some(Ok(_))) = timeout(FRAME_TIMEOUT, socket.next()).await {}
        Err::<(), _>("a dashboard stopped getting frames")
    });
    tokio::select! {
        Err(error) = try_join_all(readers) => Err(error.into()),
        outcome = work => outcome,
    }
}

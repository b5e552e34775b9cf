//! Uses `LISTEN` to learn at once that another node has written. If a notification is missed, the
//! next heartbeat finds the change.

use std::time::Duration;

use sqlx::Executor;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use super::{
    Postgres,
    connect::{Endpoint, PostgresConnector, QUERY_TIMEOUT},
    error::{Failure, within},
    write::CHANNEL,
};

/// A ping keeps the connection open through firewalls, and detects a connection that has died
/// silently.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// A second connection, used only for notifications. It follows the main connection from server to
/// server, and closes while that one reconnects.
pub(crate) struct ChangeListener {
    connector: PostgresConnector,
    endpoint: watch::Receiver<Option<Endpoint>>,
}

impl Postgres {
    pub fn listener(&self) -> ChangeListener {
        let (connector, endpoint) =
            (self.sessions.connector.clone(), self.sessions.endpoint.subscribe());
        ChangeListener { connector, endpoint }
    }
}

impl ChangeListener {
    /// Notifies `changed` whenever there may be changes to read. It runs until the future is
    /// dropped, or the database is closed.
    pub async fn run(&self, changed: &Notify) {
        let mut endpoints = self.endpoint.clone();
        loop {
            let endpoint = endpoints.borrow_and_update().clone();
            let listening = async {
                let Some(endpoint) = endpoint else { return std::future::pending().await };
                // The main connection gets the same error, and reports it.
                let _ = self.listen(&endpoint, changed).await;
                sleep(RETRY_DELAY).await;
            };
            tokio::select! {
                () = listening => {}
                moved = endpoints.changed() => if moved.is_err() { return },
            }
        }
    }

    async fn listen(&self, endpoint: &Endpoint, changed: &Notify) -> Result<(), Failure> {
        let (mut listener, _bridge) = self.connector.connect_listener(endpoint).await?;
        listener.eager_reconnect(false);
        within(QUERY_TIMEOUT, listener.listen(CHANNEL)).await?;
        loop {
            changed.notify_one();
            match timeout(PING_INTERVAL, listener.try_recv()).await {
                Ok(Ok(Some(_))) => {}
                Ok(ended) => return Ok(ended.map(drop)?),
                Err(_) => _ = within(QUERY_TIMEOUT, listener.execute("SELECT")).await?,
            }
        }
    }
}

//! Uses `LISTEN` to learn at once that another node has written. If a notification is missed, the
//! next heartbeat finds the change.

use std::time::Duration;

use sqlx::{
    Error, Executor,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::{Postgres, session::QUERY_TIMEOUT, write::CHANNEL};

/// A ping keeps the connection open through firewalls, and detects a connection that has died
/// silently.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// A second connection, used only for notifications.
pub(crate) struct ChangeListener(PgConnectOptions);

impl Postgres {
    pub fn listener(&self) -> ChangeListener {
        ChangeListener(self.sessions.options.clone())
    }
}

impl ChangeListener {
    /// Notifies `changed` whenever there may be changes to read. It runs until the future is
    /// dropped.
    pub async fn run(&self, changed: &Notify) {
        loop {
            // The main connection gets the same error, and reports it.
            let _ = self.listen(changed).await;
            sleep(RETRY_DELAY).await;
        }
    }

    async fn listen(&self, changed: &Notify) -> Result<(), Error> {
        let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(RETRY_DELAY * 4);
        let pool = pool.max_lifetime(None).idle_timeout(None).connect_lazy_with(self.0.clone());
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        let late = |_| Error::PoolTimedOut;
        timeout(QUERY_TIMEOUT, listener.listen(CHANNEL)).await.map_err(late)??;
        loop {
            changed.notify_one();
            match timeout(PING_INTERVAL, listener.try_recv()).await {
                Ok(Ok(Some(_))) => {}
                Ok(ended) => return ended.map(drop),
                Err(_) => {
                    _ = timeout(QUERY_TIMEOUT, listener.execute("SELECT")).await.map_err(late)??
                }
            }
        }
    }
}

//! Hearing at once that another node has written. What is missed here is found by the next report.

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

/// Keeps the connection open through firewalls, and finds out if it has died without a word.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// A second connection, which does nothing else.
pub(crate) struct ChangeListener(PgConnectOptions);

impl Postgres {
    pub fn listener(&self) -> ChangeListener {
        ChangeListener(self.sessions.options.clone())
    }
}

impl ChangeListener {
    /// Rings `changed` whenever there may be news, until it is dropped.
    pub async fn run(&self, changed: &Notify) {
        loop {
            // The other connection meets the same trouble, and tells of it.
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

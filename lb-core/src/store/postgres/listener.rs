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

use super::{Postgres, session::AT_ONCE};

pub(super) const CHANNEL: &str = "steelyard";
/// Keeps the connection open through firewalls, and finds out if it has died without a word.
const PING_AFTER: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// A second connection, which does nothing else.
pub(crate) struct Listener(PgConnectOptions);

impl Postgres {
    pub fn listener(&self) -> Listener {
        Listener(self.link.options.clone())
    }
}

impl Listener {
    /// Rings `bell` whenever there may be news, until it is dropped.
    pub async fn ring(self, bell: &Notify) {
        loop {
            // The other connection meets the same trouble, and tells of it.
            let _ = self.listen(bell).await;
            sleep(RETRY_AFTER).await;
        }
    }

    async fn listen(&self, bell: &Notify) -> Result<(), Error> {
        let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(RETRY_AFTER * 4);
        let pool = pool.max_lifetime(None).idle_timeout(None).connect_lazy_with(self.0.clone());
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        let late = |_| Error::PoolTimedOut;
        timeout(AT_ONCE, listener.listen(CHANNEL)).await.map_err(late)??;
        loop {
            bell.notify_one();
            match timeout(PING_AFTER, listener.try_recv()).await {
                Ok(Ok(Some(_))) => {}
                Ok(ended) => return ended.map(drop),
                Err(_) => {
                    _ = timeout(AT_ONCE, listener.execute("SELECT")).await.map_err(late)??
                }
            }
        }
    }
}

//! The single connection on which a node reads and writes. It is replaced after any error.

use std::time::Duration;

use sqlx::{ConnectOptions, Error, Executor, PgConnection, postgres::PgConnectOptions};
use tokio::time::{Instant, timeout};

use super::{error::to_store_error, read};
use crate::{
    config::PostgresUrl,
    store::{CookieKey, StoreError},
};

/// How long the database has to answer an ordinary query.
pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const FULL_READ_TIMEOUT: Duration = Duration::from_secs(30);
/// For this long after a timeout, calls fail at once. Callers that queued behind the timed-out call
/// then do not each wait for a timeout of their own.
const RECONNECT_DELAY: Duration = Duration::from_millis(250);

pub(super) struct SessionManager {
    pub url: PostgresUrl,
    pub options: PgConnectOptions,
    /// The session is taken out while it is in use, so a call that fails or is cancelled drops it.
    session: Option<Session>,
    timed_out: Option<(Instant, StoreError)>,
    /// The cookie key that this node loaded. It identifies the registry, and is checked on each new
    /// connection.
    key: Option<CookieKey>,
}

/// A connection, and the state that is valid only for that connection. The next connection may
/// reach a promoted standby or a restored backup.
pub(super) struct Session {
    pub connection: PgConnection,
    /// The revision up to which changes have been read.
    pub revision: Option<u64>,
    pub has_sent_heartbeat: bool,
    pub no_expiry_before: Option<Instant>,
}

impl SessionManager {
    pub fn new(url: &PostgresUrl) -> Result<Self, StoreError> {
        // The driver's own error may quote the URL.
        let advice =
            "the URL's sslmode, port or hostaddr is not valid, or it is not UTF-8; correct it";
        let mut options = PgConnectOptions::from_url(url.reveal())
            .map_err(|_| StoreError::unavailable(url, advice))?
            .disable_statement_logging();
        if options.get_application_name().is_none() {
            options = options.application_name("steelyard");
        }
        Ok(Self { url: url.clone(), options, session: None, timed_out: None, key: None })
    }

    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    pub fn forget_revision(&mut self) {
        self.session.iter_mut().for_each(|session| session.revision = None);
    }

    pub fn expect_key(&mut self, key: Option<CookieKey>) {
        self.key = key;
    }

    pub async fn take(&mut self) -> Result<Session, StoreError> {
        if let Some(session) = self.session.take() {
            return Ok(session);
        }
        if let Some((at, error)) = &self.timed_out
            && at.elapsed() < RECONNECT_DELAY
        {
            return Err(error.clone());
        }
        let options = self.options.clone();
        let mut connection = self.with_timeout(QUERY_TIMEOUT, options.connect()).await?;
        // A plan that was cached while the tables were empty would do a full scan each time.
        self.with_timeout(
            QUERY_TIMEOUT,
            run(&mut connection, "SET plan_cache_mode = force_custom_plan"),
        )
        .await?;
        // If the database has been emptied, syncing with it would drop every server.
        if self.key.is_some()
            && self.with_timeout(QUERY_TIMEOUT, read::key(&mut connection)).await? != self.key
        {
            let advice = "it holds another registry than the one that this node started with; \
                          restore that one, or restart the node";
            return Err(StoreError::unavailable(&self.url, advice));
        }
        Ok(Session {
            connection,
            revision: None,
            has_sent_heartbeat: false,
            no_expiry_before: None,
        })
    }

    pub fn put_back(&mut self, session: Session) {
        self.session = Some(session);
    }

    pub async fn with_timeout<T>(
        &mut self,
        limit: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, StoreError> {
        let Ok(done) = timeout(limit, work).await else {
            let seconds = limit.as_secs();
            let advice =
                format!("no answer in {seconds} s; check PostgreSQL, and the network to it");
            let error = StoreError::unavailable(&self.url, advice);
            return Err(self.timed_out.insert((Instant::now(), error)).1.clone());
        };
        done.map_err(|error| to_store_error(&self.url, &error))
    }
}

/// Runs any number of statements in one round trip.
pub(super) async fn run(connection: &mut PgConnection, sql: &'static str) -> Result<(), Error> {
    connection.execute(sql).await.map(drop)
}

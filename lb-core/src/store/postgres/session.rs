//! The single connection on which a node reads and writes. It is replaced after any error.

use std::time::Duration;

use sqlx::{Error, Executor, PgConnection};
use tokio::{sync::watch, time::Instant};

use super::{
    connect::{Access, Bridge, Connection, Endpoint, PostgresConnector, QUERY_TIMEOUT},
    error::{Failure, FailureKind, within},
    read,
};
use crate::store::{CookieKey, StoreError};

pub(super) const FULL_READ_TIMEOUT: Duration = Duration::from_secs(30);
/// For this long after a timeout, calls fail at once. Callers that queued behind the timed-out call
/// then do not each wait for a timeout of their own.
pub(crate) const RECONNECT_DELAY: Duration = Duration::from_millis(250);

pub(super) struct SessionManager {
    pub connector: PostgresConnector,
    access: Access,
    /// Where the session is connected. The listener connects only while this is set.
    pub endpoint: watch::Sender<Option<Endpoint>>,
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
    pub bridge: Bridge,
    /// The revision up to which changes have been read.
    pub revision: Option<u64>,
    pub has_sent_heartbeat: bool,
    pub no_expiry_before: Option<Instant>,
}

impl SessionManager {
    pub fn new(connector: PostgresConnector, access: Access) -> Self {
        let endpoint = watch::Sender::new(None);
        Self { connector, access, endpoint, session: None, timed_out: None, key: None }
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
        // The last backend may still be on the server, so the listener gives up its place.
        self.endpoint.send_replace(None);
        let connected = self.connector.connect(self.access).await;
        let Connection { driver: mut connection, bridge, endpoint } =
            connected.map_err(|failure| self.report(failure))?;
        // If the database has been emptied, syncing with it would drop every server.
        if self.key.is_some()
            && self.with_timeout(QUERY_TIMEOUT, read::key(&mut connection)).await? != self.key
        {
            let advice = "it holds another registry than the one that this node started with; \
                          restore that one, or restart the node";
            return Err(StoreError::unavailable(self.connector.url(), advice));
        }
        self.endpoint.send_replace(Some(endpoint));
        Ok(Session {
            connection,
            bridge,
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
        within(limit, work).await.map_err(|failure| self.report(failure))
    }

    fn report(&mut self, failure: Failure) -> StoreError {
        let is_timeout = failure.kind == FailureKind::Timeout;
        let error = self.connector.report(failure);
        if is_timeout {
            self.timed_out = Some((Instant::now(), error.clone()));
        }
        error
    }
}

/// Runs any number of statements in one round trip.
pub(super) async fn run(connection: &mut PgConnection, sql: &'static str) -> Result<(), Error> {
    connection.execute(sql).await.map(drop)
}

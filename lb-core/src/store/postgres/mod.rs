//! A PostgreSQL database that several nodes share.
//!
//! A node writes in a [`WriteTransaction`]: it locks one row, reads what the other nodes have
//! written, decides, and commits under the next revision. Writes are therefore serialised, and
//! every rule that holds for a standalone balancer holds for the cluster.

mod connect;
mod error;
mod leases;
mod listener;
mod nodes;
mod open;
mod read;
mod session;
mod write;

use std::time::Duration;

pub(super) use connect::Access;
pub use connect::PostgresConnector;
use connect::QUERY_TIMEOUT;
pub(crate) use listener::ChangeListener;
use nodes::LocalNode;
pub(crate) use session::RECONNECT_DELAY;
use session::{FULL_READ_TIMEOUT, Session, SessionManager};
use sqlx::Connection;
use tokio::time::Instant;
use write::MergedWrites;

use super::{ChangeSet, Contents, StoreError, Write};

/// The timeouts disconnect a node that stalls with the lock (3 s) before the nodes that wait for
/// the lock give up (4 s, the session's `lock_timeout`). `synchronous_commit` is turned on because an acknowledged write must be
/// on disk, whatever the server's default.
const BEGIN_WRITE: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '3s';
    SET LOCAL tcp_user_timeout = '3s';
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    SELECT FROM steelyard_registry FOR UPDATE";

pub(crate) struct Postgres {
    sessions: SessionManager,
    /// `None` for an export or an import.
    local_node: Option<LocalNode>,
}

/// A transaction that holds the cluster's write lock. Dropping it closes its connection, which
/// rolls it back.
pub(crate) struct WriteTransaction<'a> {
    database: &'a mut Postgres,
    session: Session,
}

impl Postgres {
    /// Loads a consistent snapshot of everything.
    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        let (mut session, node) = (self.sessions.take().await?, self.name());
        let loading = async {
            let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
            let mut snapshot = session.connection.begin_with(begin).await?;
            let mut contents = read::contents(&mut snapshot).await?;
            contents.events = read::events(&mut snapshot, node.as_deref()).await?;
            snapshot.commit().await.map(|()| contents)
        };
        let contents = self.sessions.with_timeout(FULL_READ_TIMEOUT, loading).await?;
        self.sessions.expect_key(contents.cookie_key.clone());
        self.sessions.put_back(session);
        Ok(contents)
    }

    /// Whether the next change set will hold the whole registry, as it does on each new connection.
    pub fn needs_resync(&self) -> bool {
        self.sessions.session().is_none_or(|session| session.revision.is_none())
    }

    pub fn force_resync(&mut self) {
        self.sessions.forget_revision();
    }

    pub async fn read_changes(&mut self) -> Result<ChangeSet, StoreError> {
        let mut session = self.sessions.take().await?;
        let changes = self.read_changes_on(&mut session).await?;
        self.sessions.put_back(session);
        Ok(changes)
    }

    async fn read_changes_on(&mut self, session: &mut Session) -> Result<ChangeSet, StoreError> {
        let head = read::head(&mut session.connection, session.revision);
        let head = self.sessions.with_timeout(QUERY_TIMEOUT, head).await?;
        let changes = read::changes(&mut session.connection, head);
        let changes = self.sessions.with_timeout(FULL_READ_TIMEOUT, changes).await?;
        session.revision = Some(changes.revision);
        if !changes.servers.is_empty() {
            session.no_expiry_before = None;
        }
        Ok(changes)
    }

    /// Waits for the write lock. The caller must apply the returned changes before it decides what
    /// to write.
    pub async fn begin_write(&mut self) -> Result<(WriteTransaction<'_>, ChangeSet), StoreError> {
        let (began, was_connected) = (Instant::now(), self.sessions.session().is_some());
        let mut session = match self.lock().await {
            // The connection may date from before a restart of PostgreSQL, so a quick failure is
            // retried once.
            Err(_) if was_connected && began.elapsed() < Duration::from_secs(1) => {
                self.lock().await
            }
            locked => locked,
        }?;
        let changes = self.read_changes_on(&mut session).await?;
        Ok((WriteTransaction { database: self, session }, changes))
    }

    async fn lock(&mut self) -> Result<Session, StoreError> {
        let mut session = self.sessions.take().await?;
        self.sessions
            .with_timeout(QUERY_TIMEOUT, session::run(&mut session.connection, BEGIN_WRITE))
            .await?;
        Ok(session)
    }

    /// Saves only the events among `writes`. Events affect no other node, so they need no write
    /// lock.
    pub async fn save_events(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let (mut session, node) = (self.sessions.take().await?, self.name().unwrap_or_default());
        let changes = MergedWrites::of(writes);
        self.sessions
            .with_timeout(QUERY_TIMEOUT, changes.save_events(&mut session.connection, &node))
            .await?;
        self.sessions.put_back(session);
        Ok(())
    }

    fn name(&self) -> Option<String> {
        self.local_node.as_ref().map(|local_node| local_node.name().to_string())
    }
}

impl WriteTransaction<'_> {
    /// Loads everything except the events.
    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        let contents = read::contents(&mut self.session.connection);
        self.database.sessions.with_timeout(FULL_READ_TIMEOUT, contents).await
    }

    /// Returns the registry's revision after the commit.
    pub async fn commit(self, writes: &[Write]) -> Result<u64, StoreError> {
        let Self { database, mut session } = self;
        let (changes, node) = (MergedWrites::of(writes), database.name().unwrap_or_default());
        let revision = session.revision.unwrap_or(0) + u64::from(changes.affects_other_nodes());
        let limit = QUERY_TIMEOUT + Duration::from_millis(writes.len() as u64);
        database
            .sessions
            .with_timeout(limit, changes.save(&mut session.connection, revision, &node))
            .await?;
        let committed = database
            .sessions
            .with_timeout(QUERY_TIMEOUT, session::run(&mut session.connection, "COMMIT"));
        committed.await.map_err(|error| match error {
            StoreError::Unavailable { name, detail } => StoreError::Unconfirmed { name, detail },
            other => other,
        })?;
        if session.revision.replace(revision) != Some(revision) {
            session.no_expiry_before = None;
        }
        database.sessions.put_back(session);
        Ok(revision)
    }
}

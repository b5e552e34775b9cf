//! A PostgreSQL database that several nodes share.
//!
//! A node writes in its [`Turn`]: it locks one row, reads what the others have written, decides, and
//! commits under the next revision. So every rule that holds for one balancer holds for all together.

mod error;
mod leases;
mod listener;
mod nodes;
mod open;
mod read;
mod session;
mod write;

use std::time::Duration;

pub(crate) use listener::Listener;
use nodes::Member;
use session::{AT_ONCE, FOR_EVERYTHING, Link, Session};
use sqlx::Connection;
use tokio::time::Instant;
use write::Changes;

use super::{Contents, News, StoreError, Write};

/// A node that stalls in its turn is cut off before those who wait for it give up. A write that is
/// acknowledged must be on disk, whatever the server's default.
const BEGIN_TURN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '3s';
    SET LOCAL tcp_user_timeout = '3s';
    SET LOCAL lock_timeout = '4s';
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    SELECT FROM steelyard_registry FOR UPDATE";

pub(crate) struct Postgres {
    link: Link,
    /// `None` for an export or an import.
    member: Option<Member>,
}

/// The right to write. Dropping it closes its connection, which undoes all that it has done.
pub(crate) struct Turn<'a> {
    database: &'a mut Postgres,
    session: Session,
}

impl Postgres {
    /// Everything, as of one moment.
    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        let (mut session, node) = (self.link.take().await?, self.name());
        let loading = async {
            let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
            let mut snapshot = session.connection.begin_with(begin).await?;
            let mut contents = read::contents(&mut snapshot).await?;
            contents.events = read::events(&mut snapshot, node.as_deref()).await?;
            snapshot.commit().await.map(|()| contents)
        };
        let contents = self.link.within(FOR_EVERYTHING, loading).await?;
        self.link.expect_key(contents.cookie_key.clone());
        self.link.put_back(session);
        Ok(contents)
    }

    /// Whether the next news will be the whole registry, as it is on each new connection.
    pub fn is_adrift(&self) -> bool {
        self.link.session().is_none_or(|session| session.revision.is_none())
    }

    pub fn go_adrift(&mut self) {
        self.link.forget_revision();
    }

    pub async fn news(&mut self) -> Result<News, StoreError> {
        let mut session = self.link.take().await?;
        let news = self.read_news(&mut session).await?;
        self.link.put_back(session);
        Ok(news)
    }

    async fn read_news(&mut self, session: &mut Session) -> Result<News, StoreError> {
        let head = read::head(&mut session.connection, session.revision);
        let head = self.link.within(AT_ONCE, head).await?;
        let news = read::news(&mut session.connection, head);
        let news = self.link.within(FOR_EVERYTHING, news).await?;
        session.revision = Some(news.revision);
        if !news.servers.is_empty() {
            session.no_lapse_before = None;
        }
        Ok(news)
    }

    /// Waits for the other nodes. What is decided in the turn must follow from the news.
    pub async fn take_turn(&mut self) -> Result<(Turn<'_>, News), StoreError> {
        let (began, was_connected) = (Instant::now(), self.link.session().is_some());
        let mut session = match self.lock().await {
            // The connection may be from before a restart that is over.
            Err(_) if was_connected && began.elapsed() < Duration::from_secs(1) => {
                self.lock().await
            }
            locked => locked,
        }?;
        let news = self.read_news(&mut session).await?;
        Ok((Turn { database: self, session }, news))
    }

    async fn lock(&mut self) -> Result<Session, StoreError> {
        let mut session = self.link.take().await?;
        self.link.within(AT_ONCE, session::run(&mut session.connection, BEGIN_TURN)).await?;
        Ok(session)
    }

    /// Events concern no other node, so they need no turn. Other writes are left out.
    pub async fn save_events(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let (mut session, node) = (self.link.take().await?, self.name().unwrap_or_default());
        let changes = Changes::of(writes);
        self.link.within(AT_ONCE, changes.save_events(&mut session.connection, &node)).await?;
        self.link.put_back(session);
        Ok(())
    }

    fn name(&self) -> Option<String> {
        self.member.as_ref().map(|member| member.name().to_string())
    }
}

impl Turn<'_> {
    /// All but the events.
    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        let contents = read::contents(&mut self.session.connection);
        self.database.link.within(FOR_EVERYTHING, contents).await
    }

    /// Returns the revision that the registry has then.
    pub async fn commit(self, writes: &[Write]) -> Result<u64, StoreError> {
        let Self { database, mut session } = self;
        let (changes, node) = (Changes::of(writes), database.name().unwrap_or_default());
        let revision = session.revision.unwrap_or(0) + u64::from(changes.concern_others());
        let limit = AT_ONCE + Duration::from_millis(writes.len() as u64);
        database.link.within(limit, changes.save(&mut session.connection, revision, &node)).await?;
        let committed =
            database.link.within(AT_ONCE, session::run(&mut session.connection, "COMMIT"));
        committed.await.map_err(|error| match error {
            StoreError::Unavailable { name, detail } => StoreError::Unconfirmed { name, detail },
            other => other,
        })?;
        if session.revision.replace(revision) != Some(revision) {
            session.no_lapse_before = None;
        }
        database.link.put_back(session);
        Ok(revision)
    }
}

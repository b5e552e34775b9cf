//! Opens, migrates and closes the database.

use std::time::Duration;

use sqlx::{
    Connection, Error, PgConnection,
    migrate::{MigrateError, Migrator},
};

use super::{
    Postgres,
    connect::{Access, PostgresConnector, QUERY_TIMEOUT, SET_UP_SESSION},
    nodes::LocalNode,
    session::{self, SessionManager},
};
use crate::{
    config::PostgresUrl,
    store::{NodeInfo, StoreError},
};

/// This includes the wait for another node that is migrating.
const MIGRATION_TIMEOUT: Duration = Duration::from_secs(120);

/// The migrator holds an advisory lock, so if several nodes start together, only one migrates.
fn migrations() -> Migrator {
    let mut migrator = sqlx::migrate!("./migrations/postgres");
    // Another program may keep its own migrations in the same database.
    migrator.dangerous_set_table_name("steelyard_migrations");
    migrator
}

impl Postgres {
    /// Creates or upgrades the tables as needed.
    pub async fn open(
        connector: &PostgresConnector,
        node: Option<NodeInfo>,
    ) -> Result<Self, StoreError> {
        let (mut sessions, _) = inspect(connector, Access::Write).await?;
        let (mut session, migrator) = (sessions.take().await?, migrations());
        let migrating = async {
            session::run(&mut session.connection, "SET lock_timeout = '110s'").await?;
            match migrator.run_direct(None, &mut session.connection, false).await {
                Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _)) => {
                    Err(error)
                }
                done => session::run(&mut session.connection, SET_UP_SESSION).await.map(|()| done),
            }
        };
        let migrated = sessions.with_timeout(MIGRATION_TIMEOUT, migrating).await?;
        migrated.map_err(|error| StoreError::damaged(connector.url(), error))?;
        sessions.put_back(session);
        Ok(Self { sessions, local_node: node.map(LocalNode::new) })
    }

    /// Connects without changing anything. Fails if the database holds no registry.
    pub(in crate::store) async fn attach(
        url: &PostgresUrl,
        access: Access,
    ) -> Result<Self, StoreError> {
        match inspect(&PostgresConnector::new(url), access).await? {
            (_, 0) => {
                let advice =
                    "it holds no registry; check its name, or fill it with `steelyard import`";
                Err(StoreError::unavailable(url, advice))
            }
            (sessions, _) => Ok(Self { sessions, local_node: None }),
        }
    }

    /// If the node is still connected, marks it as stopped, so that the other nodes need not wait
    /// for it.
    pub async fn close(mut self) -> Result<(), StoreError> {
        if self.sessions.session().is_none() {
            return Ok(());
        }
        let mut session = self.sessions.take().await?;
        let closing = async {
            if let Some(local_node) = &self.local_node {
                local_node.mark_stopped(&mut session.connection).await?;
            }
            session.connection.close().await
        };
        self.sessions.with_timeout(QUERY_TIMEOUT, closing).await?;
        session.bridge.close().await;
        Ok(())
    }
}

/// Connects and checks the database. Also returns the schema version, which is 0 if there are no
/// tables.
async fn inspect(
    connector: &PostgresConnector,
    access: Access,
) -> Result<(SessionManager, i64), StoreError> {
    let (mut sessions, url) = (SessionManager::new(connector.clone(), access), connector.url());
    let mut session = sessions.take().await?;
    let (encoding, found) =
        sessions.with_timeout(QUERY_TIMEOUT, encoding_and_version(&mut session.connection)).await?;
    let known = migrations().iter().map(|migration| migration.version).max().unwrap_or(0);
    if found > known {
        return Err(StoreError::Newer { name: url.to_string(), found, known });
    }
    if !matches!(&*encoding, "UTF8" | "SQL_ASCII") {
        let advice = format!("its encoding is {encoding}; create one with `createdb -E UTF8`");
        return Err(StoreError::unavailable(url, advice));
    }
    sessions.put_back(session);
    Ok((sessions, found))
}

async fn encoding_and_version(connection: &mut PgConnection) -> Result<(String, i64), Error> {
    let (encoding, has_tables): (String, bool) = sqlx::query_as(
        "SELECT current_setting('server_encoding'), to_regclass('steelyard_migrations') IS NOT NULL",
    )
    .fetch_one(&mut *connection)
    .await?;
    if !has_tables {
        return Ok((encoding, 0));
    }
    let version = sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM steelyard_migrations");
    Ok((encoding, version.fetch_one(connection).await?))
}

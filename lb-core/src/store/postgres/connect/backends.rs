//! Finds the backends that a node's earlier connections have left on the server.
//!
//! A backend that waits for a lock or for a synchronous standby does not notice that its client has
//! gone, and neither does one whose network was cut. So each backend holds an advisory lock that
//! marks it as this node's. Its process id would not do, because a pooler passes a backend on to
//! other clients. It releases the advisory locks when it does so.

use std::time::Duration;

use sqlx::{AssertSqlSafe, Error, Executor, PgConnection, Row};
use tokio::time::{Instant, sleep};

use crate::store::postgres::error::{Failure, FailureKind};

/// How long a backend has to exit, after it has been told to.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// The keys of one node's advisory locks.
pub(super) struct BackendMarks {
    session: i64,
    listener: i64,
}

impl BackendMarks {
    pub fn new() -> Self {
        let key = || rand::random_range(0..i64::MAX);
        Self { session: key(), listener: key() }
    }

    /// The listener is closed before the session reconnects, so this ends its backend too.
    pub async fn replace_session(&self, connection: &mut PgConnection) -> Result<(), Failure> {
        replace(connection, self.session, self.listener).await
    }

    pub async fn replace_listener(&self, connection: &mut PgConnection) -> Result<(), Failure> {
        replace(connection, self.listener, self.listener).await
    }
}

/// Marks this backend with `own`, and ends the other backends that have either mark.
///
/// A backend that waits for a synchronous standby is left alone. Ending it would make its commit
/// visible before the standby has it, and the next commit would only wait in its place.
async fn replace(connection: &mut PgConnection, own: i64, other: i64) -> Result<(), Failure> {
    // The backends belong to the user that signed in, whatever role `options` has set.
    let end_others = format!(
        "SET LOCAL ROLE NONE;
         SELECT wait_event IS NOT DISTINCT FROM 'SyncRep',
             CASE WHEN wait_event IS DISTINCT FROM 'SyncRep' THEN pg_terminate_backend(pid) END
         FROM pg_locks JOIN pg_stat_activity USING (pid)
         WHERE locktype = 'advisory' AND objsubid = 1 AND pid <> pg_backend_pid()
           AND ((classid::bigint << 32) | objid::bigint) IN ({own}, {other})"
    );
    connection.execute(AssertSqlSafe(format!("SELECT pg_advisory_lock_shared({own})"))).await?;
    let deadline = Instant::now() + EXIT_TIMEOUT;
    while Instant::now() < deadline {
        let others = match connection.fetch_all(AssertSqlSafe(end_others.clone())).await {
            // Where the user may not end backends, `lock_timeout` still ends those that wait.
            Err(Error::Database(it)) if it.code().as_deref() == Some(INSUFFICIENT_PRIVILEGE) => {
                return Ok(());
            }
            found => found?,
        };
        if others.is_empty() {
            return Ok(());
        }
        if others.iter().any(|row| row.try_get(0).unwrap_or(false)) {
            return Err(FailureKind::Transient.because(
                "a commit is waiting for a synchronous standby; bring the standby back, or take \
                 it out of synchronous_standby_names",
            ));
        }
        sleep(POLL_INTERVAL).await;
    }
    let detail = "the backend of an earlier connection does not exit; check the server's disk";
    Err(FailureKind::Timeout.because(detail))
}

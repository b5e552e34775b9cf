//! Leases, which run on the database's clock.
//!
//! No server can renew its lease while the database is down. So a node expires a lease only if the
//! node itself has been connected, without a gap, for the lease's whole TTL.

use std::{collections::HashSet, time::Duration};

use tokio::time::Instant;

use super::{
    Postgres, WriteTransaction, connect::QUERY_TIMEOUT, nodes::MAX_HEARTBEAT_GAP, read::text,
};
use crate::{
    model::ServerId,
    store::{ServerRecord, StoreError},
};

/// Even if no lease is about to expire, the database is asked again after this time.
const MAX_EXPIRY_CHECK_INTERVAL: Duration = Duration::from_secs(10);

impl Postgres {
    /// Confirms registrations that change nothing, and renews their leases, without the write lock.
    /// A server that is not in the result needs a write transaction, because another node has
    /// changed it or is changing it now.
    pub async fn renew(
        &mut self,
        records: &[&ServerRecord],
    ) -> Result<HashSet<ServerId>, StoreError> {
        let mut session = self.sessions.take().await?;
        let renewal = sqlx::query(
            "WITH same AS (SELECT id FROM steelyard_servers WHERE id = ANY($1) AND revision <= $2),
             free AS (
                 SELECT server FROM steelyard_leases JOIN same ON server = id
                 FOR UPDATE OF steelyard_leases SKIP LOCKED
             ), renewed AS (
                 UPDATE steelyard_leases SET ends_at = clock_timestamp() + ttl
                 WHERE server IN (SELECT server FROM free) RETURNING server
             )
             SELECT server AS id FROM renewed
             UNION ALL
             SELECT id FROM same WHERE id = ANY($3)",
        )
        .bind(Vec::from_iter(records.iter().map(|it| it.id.as_str())))
        .bind(session.revision.map(u64::cast_signed))
        .bind(Vec::from_iter(
            records.iter().filter(|it| it.spec.ttl.is_none()).map(|it| it.id.as_str()),
        ))
        .try_map(|row| text(&row, "id"))
        .fetch_all(&mut session.connection);
        let renewed = self.sessions.with_timeout(QUERY_TIMEOUT, renewal).await?;
        self.sessions.put_back(session);
        Ok(renewed.into_iter().collect())
    }

    /// Whether [`WriteTransaction::take_expired_leases`] would find any.
    pub async fn has_expired_leases(
        &mut self,
        exempt: impl FnOnce() -> Vec<String>,
    ) -> Result<bool, StoreError> {
        let (mut session, now) = (self.sessions.take().await?, Instant::now());
        if session.no_expiry_before.is_none_or(|first| first <= now) {
            let first = sqlx::query_scalar(
                "SELECT extract(epoch FROM min(greatest(ends_at, steady_since + ttl)) - max(seen_at))::float8
                 FROM steelyard_leases, steelyard_nodes WHERE name = $1 AND server <> ALL($2)",
            );
            let first = first.bind(self.name()).bind(exempt()).fetch_one(&mut session.connection);
            let seconds: Option<f64> = self.sessions.with_timeout(QUERY_TIMEOUT, first).await?;
            let wait = seconds.map(|it| Duration::try_from_secs_f64(it).unwrap_or_default());
            session.no_expiry_before =
                Some(now + wait.unwrap_or(Duration::MAX).min(MAX_EXPIRY_CHECK_INTERVAL));
        }
        let lease_expired = session.no_expiry_before == Some(now);
        self.sessions.put_back(session);
        Ok(lease_expired)
    }
}

impl WriteTransaction<'_> {
    /// Deletes the expired leases, and returns their servers. A concurrent renewal either comes
    /// first or finds no lease. The `exempt` servers are left to the other nodes.
    pub async fn take_expired_leases(
        &mut self,
        exempt: Vec<String>,
    ) -> Result<Vec<ServerId>, StoreError> {
        let delete = sqlx::query(
            "DELETE FROM steelyard_leases USING steelyard_nodes
             WHERE name = $1 AND $2 AND seen_at > clock_timestamp() - $3
               AND greatest(ends_at, steady_since + ttl) <= seen_at AND server <> ALL($4)
             RETURNING server",
        )
        .bind(self.database.name())
        .bind(self.session.has_sent_heartbeat)
        .bind(MAX_HEARTBEAT_GAP)
        .bind(exempt)
        .try_map(|row| text(&row, "server"))
        .fetch_all(&mut self.session.connection);
        self.database.sessions.with_timeout(QUERY_TIMEOUT, delete).await
    }
}

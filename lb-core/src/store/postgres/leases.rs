//! Leases, on the database's clock.
//!
//! No one can renew a lease while the database is away. So a node lets one lapse only after it has
//! itself been in touch, without a break, for the whole of the lease's length.

use std::{collections::HashSet, time::Duration};

use tokio::time::Instant;

use super::{Postgres, Turn, nodes::LONGEST_GAP, read::text, session::AT_ONCE};
use crate::{
    model::ServerId,
    store::{ServerRecord, StoreError},
};

/// How long an answer stands that no lease is near its end.
const ASK_AGAIN_WITHIN: Duration = Duration::from_secs(10);

impl Postgres {
    /// Confirms registrations that change nothing, and renews their leases, without a turn. Those that
    /// it does not return need one: another node has changed them, or is changing them now.
    pub async fn renew(
        &mut self,
        records: &[&ServerRecord],
    ) -> Result<HashSet<ServerId>, StoreError> {
        let mut session = self.link.take().await?;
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
        let renewed = self.link.within(AT_ONCE, renewal).await?;
        self.link.put_back(session);
        Ok(renewed.into_iter().collect())
    }

    /// Whether [`Turn::take_lapsed`] would find any.
    pub async fn has_lapsed(
        &mut self,
        spared: impl FnOnce() -> Vec<String>,
    ) -> Result<bool, StoreError> {
        let (mut session, now) = (self.link.take().await?, Instant::now());
        if session.no_lapse_before.is_none_or(|first| first <= now) {
            let first = sqlx::query_scalar(
                "SELECT extract(epoch FROM min(greatest(ends_at, steady_since + ttl)) - max(seen_at))::float8
                 FROM steelyard_leases, steelyard_nodes WHERE name = $1 AND server <> ALL($2)",
            );
            let first = first.bind(self.name()).bind(spared()).fetch_one(&mut session.connection);
            let seconds: Option<f64> = self.link.within(AT_ONCE, first).await?;
            let wait = seconds.map(|it| Duration::try_from_secs_f64(it).unwrap_or_default());
            session.no_lapse_before =
                Some(now + wait.unwrap_or(Duration::MAX).min(ASK_AGAIN_WITHIN));
        }
        let has_lapsed = session.no_lapse_before == Some(now);
        self.link.put_back(session);
        Ok(has_lapsed)
    }
}

impl Turn<'_> {
    /// Ends the leases that have run out. A renewal either comes before this, or finds no lease.
    /// Those that are `spared` are left to the other nodes.
    pub async fn take_lapsed(&mut self, spared: Vec<String>) -> Result<Vec<ServerId>, StoreError> {
        let lapse = sqlx::query(
            "DELETE FROM steelyard_leases USING steelyard_nodes
             WHERE name = $1 AND $2 AND seen_at > clock_timestamp() - $3
               AND greatest(ends_at, steady_since + ttl) <= seen_at AND server <> ALL($4)
             RETURNING server",
        )
        .bind(self.database.name())
        .bind(self.session.has_reported)
        .bind(LONGEST_GAP)
        .bind(spared)
        .try_map(|row| text(&row, "server"))
        .fetch_all(&mut self.session.connection);
        self.database.link.within(AT_ONCE, lapse).await
    }
}

//! The table `steelyard_nodes`: writes this node's heartbeat, and reads those of the other nodes.
//!
//! The column `outlook` holds a node's [`HealthReports`], and `edition` is a random number that
//! changes with them. `steady_since` is the time since which the node's heartbeats have had no gap.

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use sqlx::{Error, PgConnection, Row, postgres::PgRow};
use tokio::time::Instant;

use super::{
    Postgres, WriteTransaction,
    connect::QUERY_TIMEOUT,
    read::{json, optional_json, text},
    session::{self, FULL_READ_TIMEOUT, Session},
};
use crate::{
    model::{NodeName, NodeState},
    store::{HealthReports, Heartbeat, NodeInfo, NodeSummary, Peer, StoreError, columns::to_json},
};

/// A longer time between two heartbeats of a node counts as a gap, and resets `steady_since`.
pub(super) const MAX_HEARTBEAT_GAP: Duration = Duration::from_secs(2);
const NODE_TIMEOUT: Duration = Duration::from_secs(10);
const NODE_RETENTION: Duration = Duration::from_secs(15 * 60);
const CLEANUP_INTERVAL: Duration = Duration::from_secs(60);
const MAX_NODES: i64 = 1000;
/// Every other node reads the health reports, so a long list is written less often.
const WRITE_DELAY_PER_REPORT: Duration = Duration::from_millis(1);

pub(super) struct LocalNode {
    info: NodeInfo,
    process: i64,
    /// The node has just started, so a row with its name is its predecessor's and may be
    /// overwritten.
    takes_over: bool,
    published: Option<PublishedReports>,
    /// The nodes' health reports by edition, so that each edition is read only once.
    reports_cache: HashMap<i64, Arc<HealthReports>>,
    next_cleanup: Instant,
}

struct PublishedReports {
    reports: Arc<HealthReports>,
    edition: i64,
    debounce_until: Instant,
}

/// The column `summary`.
#[derive(Serialize, Deserialize)]
struct AboutColumn {
    #[serde(flatten)]
    info: NodeInfo,
    #[serde(flatten)]
    summary: NodeSummary,
}

impl Postgres {
    /// Writes this node's heartbeat. Returns every node with its latest heartbeat.
    pub async fn send_heartbeat(&mut self, heartbeat: &Heartbeat) -> Result<Vec<Peer>, StoreError> {
        let Some(local_node) = &mut self.local_node else { return Ok(Vec::new()) };
        let mut session = self.sessions.take().await?;
        self.sessions
            .with_timeout(QUERY_TIMEOUT, local_node.send_heartbeat(&mut session, heartbeat))
            .await?;
        let peers = self
            .sessions
            .with_timeout(QUERY_TIMEOUT, local_node.peers(&mut session.connection))
            .await?;
        self.sessions.put_back(session);
        Ok(peers)
    }

    /// Makes the next heartbeat take this node's row back, after a failed handover in which the new
    /// process may have taken it.
    pub fn reclaim_name(&mut self) {
        self.local_node.iter_mut().for_each(|local_node| local_node.takes_over = true);
    }
}

impl WriteTransaction<'_> {
    pub async fn peers(&mut self) -> Result<Vec<Peer>, StoreError> {
        let Some(local_node) = &mut self.database.local_node else { return Ok(Vec::new()) };
        let mut peers = self
            .database
            .sessions
            .with_timeout(QUERY_TIMEOUT, local_node.peers(&mut self.session.connection))
            .await?;
        if !self.session.has_sent_heartbeat {
            peers.iter_mut().for_each(|peer| peer.is_voter |= peer.state != NodeState::Stopped);
        }
        Ok(peers)
    }

    /// Deletes all nodes and their events, for an import. If any node is live, it deletes nothing
    /// and returns the names of the live nodes.
    pub async fn delete_nodes(&mut self) -> Result<Vec<String>, StoreError> {
        let connection = &mut self.session.connection;
        let deleting = async {
            let live = sqlx::query_scalar(
                "SELECT name FROM steelyard_nodes
                 WHERE NOT stopped AND seen_at > clock_timestamp() - $1 ORDER BY name",
            );
            let live: Vec<String> = live.bind(NODE_TIMEOUT).fetch_all(&mut *connection).await?;
            if live.is_empty() {
                session::run(
                    connection,
                    "DELETE FROM steelyard_nodes; DELETE FROM steelyard_events",
                )
                .await?;
            }
            Ok(live)
        };
        self.database.sessions.with_timeout(FULL_READ_TIMEOUT, deleting).await
    }
}

impl LocalNode {
    pub fn new(info: NodeInfo) -> Self {
        let (published, reports_cache, next_cleanup) =
            (None, HashMap::new(), Instant::now() + CLEANUP_INTERVAL);
        Self {
            info,
            process: rand::random(),
            takes_over: true,
            published,
            reports_cache,
            next_cleanup,
        }
    }

    pub fn name(&self) -> &NodeName {
        &self.info.name
    }

    async fn send_heartbeat(
        &mut self,
        session: &mut Session,
        heartbeat: &Heartbeat,
    ) -> Result<(), Error> {
        if !session.has_sent_heartbeat || self.takes_over {
            self.published = None;
        }
        // Two nodes in one row would count as one voter, and either could vote to evict for both.
        while !self.write_row(session, heartbeat).await? {
            let (taken, own) = (self.name().clone(), self.name().with_suffix(rand::random()));
            tracing::warn!(
                "another node is named {taken} too, so this one is now {own}; give each its own with --node"
            );
            (self.info.name, self.published) = (own, None);
            session.has_sent_heartbeat = false;
        }
        if !session.has_sent_heartbeat {
            self.inherit_events(&mut session.connection).await?;
        }
        (session.has_sent_heartbeat, self.takes_over) = (true, false);
        if self.next_cleanup <= Instant::now() {
            self.next_cleanup = Instant::now() + CLEANUP_INTERVAL;
            self.delete_stale_nodes(&mut session.connection).await?;
        }
        Ok(())
    }

    /// Returns false if the row belongs to another live node.
    async fn write_row(
        &mut self,
        session: &mut Session,
        heartbeat: &Heartbeat,
    ) -> Result<bool, Error> {
        let Heartbeat { summary, reports, revision } = heartbeat;
        let is_published =
            self.published.as_ref().is_some_and(|published| published.reports == *reports);
        let is_debounced = self
            .published
            .as_ref()
            .is_some_and(|published| Instant::now() < published.debounce_until);
        let update = (!is_published && !is_debounced).then(|| PublishedReports {
            reports: reports.clone(),
            edition: rand::random(),
            debounce_until: Instant::now() + WRITE_DELAY_PER_REPORT * reports.0.len() as u32,
        });
        let about = AboutColumn { info: self.info.clone(), summary: summary.clone() };
        let edition: Option<i64> = sqlx::query_scalar(
            "INSERT INTO steelyard_nodes AS old
                 (name, process, about, seen_at, steady_since, outlook, edition, revision)
             VALUES ($1, $2, $3::text::json, clock_timestamp(), clock_timestamp(),
                     coalesce($4::text, '[]')::json, coalesce($5, 0), coalesce($6, 0))
             ON CONFLICT (name) DO UPDATE SET
                 process = $2, about = excluded.about, seen_at = clock_timestamp(), stopped = false,
                 steady_since = CASE WHEN $7 AND old.seen_at > clock_timestamp() - $8
                                THEN old.steady_since ELSE clock_timestamp() END,
                 outlook = coalesce($4::text::json, old.outlook),
                 edition = coalesce($5, old.edition), revision = coalesce($6, old.revision)
             WHERE old.process = $2 OR $9 OR old.stopped OR old.seen_at < clock_timestamp() - $10
             RETURNING edition",
        )
        .bind(self.name().as_str())
        .bind(self.process)
        .bind(to_json(&about)?)
        .bind(update.as_ref().map(|update| to_json(&update.reports)).transpose()?)
        .bind(update.as_ref().map(|update| update.edition))
        .bind((is_published || update.is_some()).then_some(revision.cast_signed()))
        .bind(session.has_sent_heartbeat)
        .bind(MAX_HEARTBEAT_GAP)
        .bind(self.takes_over)
        .bind(NODE_TIMEOUT)
        .fetch_optional(&mut session.connection)
        .await?;
        self.published =
            update.or(self.published.take()).filter(|published| Some(published.edition) == edition);
        Ok(edition.is_some())
    }

    /// Copies the events of the node that was seen last, so that the history survives when nodes
    /// get a new name at each start.
    async fn inherit_events(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let copy = sqlx::query(
            "INSERT INTO steelyard_events (node, seq, event)
             SELECT $1, seq, event FROM steelyard_events
             WHERE node = (SELECT name FROM steelyard_histories ORDER BY seen_at DESC LIMIT 1)
               AND NOT EXISTS (SELECT FROM steelyard_histories WHERE name = $1)",
        );
        copy.bind(self.name().as_str()).execute(connection).await.map(drop)
    }

    /// Deletes nothing just after an outage, when every other node looks stale.
    async fn delete_stale_nodes(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let delete = sqlx::query(
            "WITH gone AS (
                 DELETE FROM steelyard_nodes WHERE seen_at < now() - $2
                 AND EXISTS (SELECT FROM steelyard_nodes WHERE name = $1 AND steady_since < now() - $3)
                 RETURNING name
             )
             DELETE FROM steelyard_events WHERE node = ANY(array(SELECT name FROM gone UNION SELECT ''))",
        );
        let delete = delete.bind(self.name().as_str()).bind(NODE_RETENTION).bind(NODE_TIMEOUT);
        delete.execute(connection).await.map(drop)
    }

    async fn peers(&mut self, connection: &mut PgConnection) -> Result<Vec<Peer>, Error> {
        let rows = sqlx::query(
            "SELECT name, about::text, stopped, edition, revision,
                 extract(epoch FROM clock_timestamp() - seen_at)::float8 AS silent_for,
                 CASE WHEN edition <> ALL($2) THEN outlook::text END AS outlook,
                 EXISTS (
                     SELECT FROM steelyard_nodes
                     WHERE name = $1 AND steady_since < now() - $3 AND seen_at > now() - $4
                 ) AS reader_is_steady
             FROM steelyard_nodes ORDER BY seen_at DESC LIMIT $5",
        )
        .bind(self.name().as_str())
        .bind(Vec::from_iter(self.reports_cache.keys().copied()))
        .bind(NODE_TIMEOUT)
        .bind(MAX_HEARTBEAT_GAP)
        .bind(MAX_NODES)
        .fetch_all(connection)
        .await?;
        let known = std::mem::take(&mut self.reports_cache);
        rows.iter().map(|row| self.peer(row, &known)).collect()
    }

    fn peer(
        &mut self,
        row: &PgRow,
        known: &HashMap<i64, Arc<HealthReports>>,
    ) -> Result<Peer, Error> {
        let AboutColumn { info, summary } = json(row, "about")?;
        let edition = row.try_get("edition")?;
        let reports = optional_json(row, "outlook")?.or_else(|| known.get(&edition).cloned());
        let reports =
            self.reports_cache.entry(edition).or_insert(reports.unwrap_or_default()).clone();
        let silent_for =
            Duration::try_from_secs_f64(row.try_get("silent_for")?).unwrap_or_default();
        let (state, is_voter) = match row.try_get("stopped")? {
            // A node that stopped recently may be restarting.
            true => (NodeState::Stopped, silent_for < NODE_TIMEOUT),
            false if silent_for < NODE_TIMEOUT => (NodeState::Live, true),
            false => (NodeState::Silent, !row.try_get::<bool, _>("reader_is_steady")?),
        };
        Ok(Peer {
            is_this: text::<NodeName>(row, "name")? == *self.name(),
            info,
            heartbeat: Heartbeat {
                summary,
                reports,
                revision: row.try_get("revision").map(i64::cast_unsigned)?,
            },
            state,
            silent_for,
            is_voter,
        })
    }

    pub async fn mark_stopped(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let update = sqlx::query(
            "UPDATE steelyard_nodes SET stopped = true, seen_at = now() WHERE name = $1 AND process = $2",
        );
        update.bind(self.name().as_str()).bind(self.process).execute(connection).await.map(drop)
    }
}

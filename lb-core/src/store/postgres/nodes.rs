//! This node's row, and those of the others.

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use sqlx::{Error, PgConnection, Row, postgres::PgRow};
use tokio::time::Instant;

use super::{
    Postgres, Turn,
    read::{json, optional_json, text},
    session::{self, AT_ONCE, FOR_EVERYTHING, Session},
};
use crate::{
    model::{NodeName, NodeState},
    store::{About, NodeInfo, Outlook, Peer, Presence, StoreError, columns::to_json},
};

/// A longer time between two of a node's reports is a break.
pub(super) const LONGEST_GAP: Duration = Duration::from_secs(2);
const SILENT_AFTER: Duration = Duration::from_secs(10);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15 * 60);
const TIDY_EVERY: Duration = Duration::from_secs(60);
const MOST_NODES: i64 = 1000;
/// Every other node reads an outlook, so a large one is written less often.
const REST_PER_DOUBT: Duration = Duration::from_millis(1);

pub(super) struct Member {
    introduction: NodeInfo,
    process: i64,
    /// It has just started, and the row of its name is its predecessor's.
    takes_over: bool,
    told: Option<Told>,
    /// The others' outlooks by edition, so that each is read once.
    heard: HashMap<i64, Arc<Outlook>>,
    tidy_at: Instant,
}

struct Told {
    outlook: Arc<Outlook>,
    edition: i64,
    rests_until: Instant,
}

/// The column `about`.
#[derive(Serialize, Deserialize)]
struct Card {
    #[serde(flatten)]
    introduction: NodeInfo,
    #[serde(flatten)]
    about: About,
}

impl Postgres {
    /// Says that this node lives, and how it sees the servers. Returns what each node has said.
    pub async fn report(&mut self, presence: &Presence) -> Result<Vec<Peer>, StoreError> {
        let Some(member) = &mut self.member else { return Ok(Vec::new()) };
        let mut session = self.link.take().await?;
        self.link.within(AT_ONCE, member.report(&mut session, presence)).await?;
        let peers = self.link.within(AT_ONCE, member.peers(&mut session.connection)).await?;
        self.link.put_back(session);
        Ok(peers)
    }

    /// For when the process that was to replace this one has failed, and may have had the row.
    pub fn reclaim_name(&mut self) {
        self.member.iter_mut().for_each(|member| member.takes_over = true);
    }
}

impl Turn<'_> {
    pub async fn peers(&mut self) -> Result<Vec<Peer>, StoreError> {
        let Some(member) = &mut self.database.member else { return Ok(Vec::new()) };
        let mut peers =
            self.database.link.within(AT_ONCE, member.peers(&mut self.session.connection)).await?;
        if !self.session.has_reported {
            peers.iter_mut().for_each(|peer| peer.has_say |= peer.state != NodeState::Stopped);
        }
        Ok(peers)
    }

    /// For an import. If any node is live, it returns their names instead.
    pub async fn forget_nodes(&mut self) -> Result<Vec<String>, StoreError> {
        let connection = &mut self.session.connection;
        let forgetting = async {
            let live = sqlx::query_scalar(
                "SELECT name FROM steelyard_nodes
                 WHERE NOT stopped AND seen_at > clock_timestamp() - $1 ORDER BY name",
            );
            let live: Vec<String> = live.bind(SILENT_AFTER).fetch_all(&mut *connection).await?;
            if live.is_empty() {
                session::run(
                    connection,
                    "DELETE FROM steelyard_nodes; DELETE FROM steelyard_events",
                )
                .await?;
            }
            Ok(live)
        };
        self.database.link.within(FOR_EVERYTHING, forgetting).await
    }
}

impl Member {
    pub fn new(introduction: NodeInfo) -> Self {
        let (told, heard, tidy_at) = (None, HashMap::new(), Instant::now() + TIDY_EVERY);
        Self { introduction, process: rand::random(), takes_over: true, told, heard, tidy_at }
    }

    pub fn name(&self) -> &NodeName {
        &self.introduction.name
    }

    async fn report(&mut self, session: &mut Session, presence: &Presence) -> Result<(), Error> {
        if !session.has_reported || self.takes_over {
            self.told = None;
        }
        // Two nodes in one row would count as one, and either could evict for both.
        while !self.write_row(session, presence).await? {
            let (taken, own) = (self.name().clone(), self.name().with_suffix(rand::random()));
            tracing::warn!(
                "another node is named {taken} too, so this one is now {own}; give each its own with --node"
            );
            (self.introduction.name, self.told) = (own, None);
            session.has_reported = false;
        }
        if !session.has_reported {
            self.inherit_events(&mut session.connection).await?;
        }
        (session.has_reported, self.takes_over) = (true, false);
        if self.tidy_at <= Instant::now() {
            self.tidy_at = Instant::now() + TIDY_EVERY;
            self.forget_the_gone(&mut session.connection).await?;
        }
        Ok(())
    }

    /// False if the row is another live node's.
    async fn write_row(
        &mut self,
        session: &mut Session,
        presence: &Presence,
    ) -> Result<bool, Error> {
        let Presence { about, outlook, revision } = presence;
        let is_told = self.told.as_ref().is_some_and(|told| told.outlook == *outlook);
        let rests = self.told.as_ref().is_some_and(|told| Instant::now() < told.rests_until);
        let news = (!is_told && !rests).then(|| Told {
            outlook: outlook.clone(),
            edition: rand::random(),
            rests_until: Instant::now() + REST_PER_DOUBT * outlook.0.len() as u32,
        });
        let card = Card { introduction: self.introduction.clone(), about: about.clone() };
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
        .bind(to_json(&card)?)
        .bind(news.as_ref().map(|news| to_json(&news.outlook)).transpose()?)
        .bind(news.as_ref().map(|news| news.edition))
        .bind((is_told || news.is_some()).then_some(revision.cast_signed()))
        .bind(session.has_reported)
        .bind(LONGEST_GAP)
        .bind(self.takes_over)
        .bind(SILENT_AFTER)
        .fetch_optional(&mut session.connection)
        .await?;
        self.told = news.or(self.told.take()).filter(|told| Some(told.edition) == edition);
        Ok(edition.is_some())
    }

    /// So that the history outlasts nodes that get a new name at each start.
    async fn inherit_events(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let copy = sqlx::query(
            "INSERT INTO steelyard_events (node, seq, event)
             SELECT $1, seq, event FROM steelyard_events
             WHERE node = (SELECT name FROM steelyard_histories ORDER BY seen_at DESC LIMIT 1)
               AND NOT EXISTS (SELECT FROM steelyard_histories WHERE name = $1)",
        );
        copy.bind(self.name().as_str()).execute(connection).await.map(drop)
    }

    /// Not just after an outage, when every other node looks gone.
    async fn forget_the_gone(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let delete = sqlx::query(
            "WITH gone AS (
                 DELETE FROM steelyard_nodes WHERE seen_at < now() - $2
                 AND EXISTS (SELECT FROM steelyard_nodes WHERE name = $1 AND steady_since < now() - $3)
                 RETURNING name
             )
             DELETE FROM steelyard_events WHERE node = ANY(array(SELECT name FROM gone UNION SELECT ''))",
        );
        let delete = delete.bind(self.name().as_str()).bind(FORGOTTEN_AFTER).bind(SILENT_AFTER);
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
        .bind(Vec::from_iter(self.heard.keys().copied()))
        .bind(SILENT_AFTER)
        .bind(LONGEST_GAP)
        .bind(MOST_NODES)
        .fetch_all(connection)
        .await?;
        let known = std::mem::take(&mut self.heard);
        rows.iter().map(|row| self.peer(row, &known)).collect()
    }

    fn peer(&mut self, row: &PgRow, known: &HashMap<i64, Arc<Outlook>>) -> Result<Peer, Error> {
        let Card { introduction, about } = json(row, "about")?;
        let edition = row.try_get("edition")?;
        let outlook = optional_json(row, "outlook")?.or_else(|| known.get(&edition).cloned());
        let outlook = self.heard.entry(edition).or_insert(outlook.unwrap_or_default()).clone();
        let silent_for =
            Duration::try_from_secs_f64(row.try_get("silent_for")?).unwrap_or_default();
        let (state, has_say) = match row.try_get("stopped")? {
            // It may be restarting.
            true => (NodeState::Stopped, silent_for < SILENT_AFTER),
            false if silent_for < SILENT_AFTER => (NodeState::Live, true),
            false => (NodeState::Silent, !row.try_get::<bool, _>("reader_is_steady")?),
        };
        Ok(Peer {
            is_this: text::<NodeName>(row, "name")? == *self.name(),
            introduction,
            presence: Presence {
                about,
                outlook,
                revision: row.try_get("revision").map(i64::cast_unsigned)?,
            },
            state,
            silent_for,
            has_say,
        })
    }

    pub async fn sign_off(&self, connection: &mut PgConnection) -> Result<(), Error> {
        let update = sqlx::query(
            "UPDATE steelyard_nodes SET stopped = true, seen_at = now() WHERE name = $1 AND process = $2",
        );
        update.bind(self.name().as_str()).bind(self.process).execute(connection).await.map(drop)
    }
}

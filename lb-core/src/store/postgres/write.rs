//! Writes records to rows. Other nodes wait for the lock meanwhile, so writes of one kind share a
//! statement.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use sqlx::{Error, PgConnection};

use crate::{
    config::RouteTable,
    model::Event,
    store::{CookieKey, Eviction, PoolRecord, QuotaUse, ServerRecord, Write, columns::to_json},
};

/// The `NOTIFY` channel on which a commit is announced.
pub(super) const CHANNEL: &str = "steelyard";
/// How many revisions the change log keeps. A node that is further behind does a full read.
pub(super) const MAX_REVISIONS: u64 = 10_000;

/// The net effect of a list of writes. Deletions are executed first.
#[derive(Default)]
pub(super) struct MergedWrites<'a> {
    deleted: BTreeSet<&'a str>,
    records: BTreeMap<&'a str, &'a ServerRecord>,
    evictions: BTreeMap<&'a str, Option<&'a Eviction>>,
    leaving: BTreeMap<&'a str, bool>,
    quota_use: BTreeMap<&'a str, Option<&'a QuotaUse>>,
    pools: BTreeMap<&'a str, Option<&'a PoolRecord>>,
    routes: Option<Option<&'a RouteTable>>,
    cookie_key: Option<&'a CookieKey>,
    events: BTreeMap<u64, &'a Event>,
    first_event: Option<u64>,
}

impl<'a> MergedWrites<'a> {
    pub fn of(writes: &'a [Write]) -> Self {
        let mut all = Self::default();
        for write in writes {
            match write {
                Write::PutServer(record) => _ = all.records.insert(record.id.as_str(), record),
                Write::DeleteServer(id) => {
                    let id = id.as_str();
                    all.deleted.insert(id);
                    all.records.remove(id);
                    all.evictions.remove(id);
                    all.leaving.remove(id);
                    all.quota_use.remove(id);
                }
                Write::SetEviction(id, it) => _ = all.evictions.insert(id.as_str(), it.as_ref()),
                Write::SetLeaving(id, leaves) => _ = all.leaving.insert(id.as_str(), *leaves),
                Write::SetQuotaUse(id, used) => _ = all.quota_use.insert(id.as_str(), Some(used)),
                Write::PutPool(pool) => _ = all.pools.insert(pool.name.as_str(), Some(pool)),
                Write::DeletePool(name) => _ = all.pools.insert(name.as_str(), None),
                Write::SetRoutes(routes) => all.routes = Some(routes.as_ref()),
                Write::SetCookieKey(key) => all.cookie_key = Some(key),
                Write::AddEvents(events) => all.events.extend(events.iter().map(|it| (it.seq, it))),
                Write::ForgetEventsBefore(seq) => {
                    all.events = all.events.split_off(seq);
                    all.first_event = all.first_event.max(Some(*seq));
                }
            }
        }
        all
    }

    fn servers(&self) -> BTreeSet<&'a str> {
        let changed = self.records.keys().chain(self.evictions.keys()).chain(self.leaving.keys());
        changed.chain(&self.deleted).copied().collect()
    }

    fn has_settings(&self) -> bool {
        !self.pools.is_empty() || self.routes.is_some()
    }

    pub fn affects_other_nodes(&self) -> bool {
        self.has_settings() || !self.servers().is_empty()
    }

    pub async fn save(
        &self,
        to: &mut PgConnection,
        revision: u64,
        node: &str,
    ) -> Result<(), Error> {
        self.save_servers(to, revision.cast_signed()).await?;
        self.save_settings(to).await?;
        self.save_events(to, node).await?;
        if !self.affects_other_nodes() {
            return Ok(());
        }
        let notify = sqlx::query(
            "WITH counted AS (UPDATE steelyard_registry SET revision = $1),
                  noted AS (INSERT INTO steelyard_changes (revision, servers, settings) VALUES ($1, $2, $3)),
                  forgotten AS (DELETE FROM steelyard_changes WHERE revision = $1 - $4)
             SELECT pg_notify($5, $1::text)",
        )
        .bind(revision.cast_signed())
        .bind(Vec::from_iter(self.servers()))
        .bind(self.has_settings())
        .bind(MAX_REVISIONS.cast_signed())
        .bind(CHANNEL);
        notify.execute(to).await.map(drop)
    }

    async fn save_servers(&self, to: &mut PgConnection, revision: i64) -> Result<(), Error> {
        if !self.deleted.is_empty() {
            let delete = sqlx::query("DELETE FROM steelyard_servers WHERE id = ANY($1)");
            delete.bind(Vec::from_iter(self.deleted.iter().copied())).execute(&mut *to).await?;
        }
        if !self.records.is_empty() {
            let new = sqlx::query_scalar(
                "WITH saved AS (
                     INSERT INTO steelyard_servers (id, revision, record)
                     SELECT id, $3, record::json FROM unnest($1::text[], $2::text[]) AS new (id, record)
                     ON CONFLICT (id) DO UPDATE SET revision = $3, record = excluded.record
                 )
                 SELECT given FROM unnest($1::text[]) AS given
                 WHERE (SELECT true FROM steelyard_servers WHERE id = given) IS NULL",
            )
            .bind(keys(&self.records))
            .bind(self.records.values().map(to_json).collect::<Result<Vec<_>, _>>()?)
            .bind(revision)
            .fetch_all(&mut *to)
            .await?;
            self.start_leases(to, BTreeSet::from_iter(new)).await?;
        }
        if !self.evictions.is_empty() {
            let update = sqlx::query(
                "UPDATE steelyard_servers SET revision = $3, eviction = new.eviction::json
                 FROM unnest($1::text[], $2::text[]) AS new (server, eviction) WHERE id = server",
            );
            let update = update.bind(keys(&self.evictions)).bind(values(&self.evictions)?);
            update.bind(revision).execute(&mut *to).await?;
        }
        if !self.leaving.is_empty() {
            let update = sqlx::query(
                "UPDATE steelyard_servers SET revision = $3, leaving = new.leaving
                 FROM unnest($1::text[], $2::boolean[]) AS new (server, leaving) WHERE id = server",
            );
            let leaving = Vec::from_iter(self.leaving.values().copied());
            update.bind(keys(&self.leaving)).bind(leaving).bind(revision).execute(&mut *to).await?;
        }
        if !self.quota_use.is_empty() {
            let update = sqlx::query(
                "UPDATE steelyard_servers SET quota_use = used::json
                 FROM unnest($1::text[], $2::text[]) AS new (server, used) WHERE id = server",
            );
            update.bind(keys(&self.quota_use)).bind(values(&self.quota_use)?).execute(to).await?;
        }
        Ok(())
    }

    /// Starts the leases of registrations. A record counts as a registration if it is new, or if
    /// the same commit clears its eviction. Any other record is an edit, which leaves the lease
    /// unchanged.
    async fn start_leases(
        &self,
        to: &mut PgConnection,
        new: BTreeSet<String>,
    ) -> Result<(), Error> {
        let is_registered = |id: &str| new.contains(id) || self.evictions.get(id) == Some(&None);
        let registered = self.records.iter().filter(|(id, _)| is_registered(id));
        let (ids, ttls): (Vec<_>, Vec<_>) = registered
            .map(|(id, it)| (*id, it.spec.ttl.map(|ttl| ttl.get().as_secs_f64())))
            .unzip();
        if ids.is_empty() {
            return Ok(());
        }
        let upsert = sqlx::query(
            "WITH new AS (
                 SELECT server, make_interval(secs => seconds) AS ttl
                 FROM unnest($1::text[], $2::float8[]) AS given (server, seconds)
             ), ended AS (
                 DELETE FROM steelyard_leases WHERE server IN (SELECT server FROM new WHERE ttl IS NULL)
             )
             INSERT INTO steelyard_leases (server, ttl, ends_at)
             SELECT server, ttl, clock_timestamp() + ttl FROM new WHERE ttl IS NOT NULL
             ON CONFLICT (server) DO UPDATE SET ttl = excluded.ttl, ends_at = excluded.ends_at",
        )
        .bind(ids)
        .bind(ttls);
        upsert.execute(to).await.map(drop)
    }

    async fn save_settings(&self, to: &mut PgConnection) -> Result<(), Error> {
        if !self.pools.is_empty() {
            let upsert = sqlx::query(
                "WITH new AS (SELECT * FROM unnest($1::text[], $2::text[]) AS given (name, record)),
                 gone AS (
                     DELETE FROM steelyard_pools WHERE name IN (SELECT name FROM new WHERE record IS NULL)
                 )
                 INSERT INTO steelyard_pools (name, record)
                 SELECT name, record::json FROM new WHERE record IS NOT NULL
                 ON CONFLICT (name) DO UPDATE SET record = excluded.record",
            );
            upsert.bind(keys(&self.pools)).bind(values(&self.pools)?).execute(&mut *to).await?;
        }
        if let Some(routes) = self.routes {
            let update = sqlx::query("UPDATE steelyard_registry SET routes = $1::text::json");
            update.bind(routes.map(to_json).transpose()?).execute(&mut *to).await?;
        }
        if let Some(key) = self.cookie_key {
            let update = sqlx::query("UPDATE steelyard_registry SET cookie_key = $1::text::json");
            update.bind(to_json(key)?).execute(to).await?;
        }
        Ok(())
    }

    pub async fn save_events(&self, to: &mut PgConnection, node: &str) -> Result<(), Error> {
        if self.events.is_empty() && self.first_event.is_none() {
            return Ok(());
        }
        let upsert = sqlx::query(
            "WITH forgotten AS (DELETE FROM steelyard_events WHERE node = $1 AND seq < $4)
             INSERT INTO steelyard_events (node, seq, event)
             SELECT $1, seq, event::json FROM unnest($2::bigint[], $3::text[]) AS new (seq, event)
             ON CONFLICT (node, seq) DO UPDATE SET event = excluded.event",
        )
        .bind(node)
        .bind(Vec::from_iter(self.events.keys().map(|seq| seq.cast_signed())))
        .bind(self.events.values().map(to_json).collect::<Result<Vec<_>, _>>()?)
        .bind(self.first_event.map(u64::cast_signed));
        upsert.execute(to).await.map(drop)
    }
}

fn keys<'a, T>(changes: &BTreeMap<&'a str, T>) -> Vec<&'a str> {
    changes.keys().copied().collect()
}

fn values<T: Serialize>(
    changes: &BTreeMap<&str, Option<&T>>,
) -> Result<Vec<Option<String>>, Error> {
    changes.values().map(|value| value.map(to_json).transpose()).collect()
}

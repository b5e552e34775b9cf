//! Reads records from rows: either all of them, or only those that have changed.

use std::str::FromStr;

use serde::de::DeserializeOwned;
use sqlx::{Error, PgConnection, Row, postgres::PgRow};

use super::write::MAX_REVISIONS;
use crate::{
    model::{Event, InvalidValue},
    store::{
        ChangeSet, Contents, CookieKey, ServerRecord, Settings, SharedServer,
        columns::{from_json, from_text},
    },
};

/// The current revision, and which changes have to be read to reach it.
pub(super) struct Head {
    revision: u64,
    /// The revision after which to read. `None` means a full read.
    after: Option<u64>,
    has_settings: bool,
}

pub(super) async fn head(connection: &mut PgConnection, known: Option<u64>) -> Result<Head, Error> {
    let (revision, has_settings): (i64, bool) = sqlx::query_as(
        "SELECT revision, EXISTS (SELECT FROM steelyard_changes WHERE revision > $1 AND settings)
         FROM steelyard_registry",
    )
    .bind(known.map(u64::cast_signed))
    .fetch_one(connection)
    .await?;
    let revision = revision.cast_unsigned();
    // Only half of the kept revisions are relied on, because more may be written, and old ones
    // deleted, before the changes are read.
    let after = known.filter(|&known| (known..known + MAX_REVISIONS / 2).contains(&revision));
    Ok(Head { revision, after, has_settings })
}

/// A row may be newer than `head`. It is then read again next time, which does no harm.
pub(super) async fn changes(connection: &mut PgConnection, head: Head) -> Result<ChangeSet, Error> {
    let mut changes = ChangeSet {
        revision: head.revision,
        is_full: head.after.is_none(),
        ..ChangeSet::default()
    };
    let servers = match head.after {
        Some(known) if known == head.revision => return Ok(changes),
        // The servers are looked up one by one, because while the table grows fast the planner
        // would choose a full scan.
        Some(known) => sqlx::query(
            "SELECT id, record::text, eviction::text, leaving,
                 (SELECT true FROM steelyard_leases WHERE server = id) IS NOT NULL AS has_lease
             FROM (SELECT DISTINCT unnest(servers) AS id FROM steelyard_changes WHERE revision > $1) c
             LEFT JOIN LATERAL (
                 SELECT record, eviction, leaving FROM steelyard_servers WHERE id = c.id LIMIT 1
             ) AS found ON true",
        )
        .bind(known.cast_signed()),
        None => sqlx::query(
            "SELECT id, record::text, eviction::text, leaving, server IS NOT NULL AS has_lease
             FROM steelyard_servers LEFT JOIN steelyard_leases ON server = id",
        ),
    };
    let servers = servers.try_map(|row| Ok((text(&row, "id")?, server(&row)?)));
    changes.servers = servers.fetch_all(&mut *connection).await?;
    if changes.is_full || head.has_settings {
        changes.settings = Some(settings(connection).await?);
    }
    Ok(changes)
}

fn server(row: &PgRow) -> Result<Option<SharedServer>, Error> {
    let Some(record) = optional_json::<ServerRecord>(row, "record")? else { return Ok(None) };
    Ok(Some(SharedServer {
        eviction: optional_json(row, "eviction")?,
        lease_expired: record.spec.ttl.is_some() && !row.try_get::<bool, _>("has_lease")?,
        is_leaving: row.try_get("leaving")?,
        record,
    }))
}

async fn settings(connection: &mut PgConnection) -> Result<Settings, Error> {
    let pools =
        sqlx::query(r#"SELECT record::text FROM steelyard_pools ORDER BY name COLLATE "C""#)
            .try_map(|row| json(&row, "record"))
            .fetch_all(&mut *connection)
            .await?;
    let row =
        sqlx::query("SELECT routes::text FROM steelyard_registry").fetch_one(connection).await?;
    Ok(Settings { pools, routes: optional_json(&row, "routes")? })
}

pub(super) async fn key(connection: &mut PgConnection) -> Result<Option<CookieKey>, Error> {
    let query = sqlx::query("SELECT cookie_key::text FROM steelyard_registry");
    optional_json(&query.fetch_one(connection).await?, "cookie_key")
}

/// Reads everything except the events.
pub(super) async fn contents(connection: &mut PgConnection) -> Result<Contents, Error> {
    let Settings { pools, routes } = settings(connection).await?;
    let cookie_key = key(connection).await?;
    let mut contents = Contents { pools, routes, cookie_key, ..Contents::default() };
    let servers = sqlx::query(
        r#"SELECT record::text, eviction::text, quota_use::text
           FROM steelyard_servers ORDER BY id COLLATE "C""#,
    );
    for row in servers.fetch_all(&mut *connection).await? {
        let record: ServerRecord = json(&row, "record")?;
        let used = optional_json(&row, "quota_use")?;
        contents.quota_use.extend(used.map(|used| (record.id.clone(), used)));
        contents.servers.push((record, optional_json(&row, "eviction")?));
    }
    contents.servers.sort_by_key(|(record, _)| record.position);
    Ok(contents)
}

/// Reads the events of `node`. If it has none, reads the events of the node that was seen last.
pub(super) async fn events(
    connection: &mut PgConnection,
    node: Option<&str>,
) -> Result<Vec<Event>, Error> {
    sqlx::query(
        "SELECT event::text FROM steelyard_events
         WHERE node = (SELECT name FROM steelyard_histories ORDER BY name = $1 DESC, seen_at DESC LIMIT 1)
         ORDER BY seq",
    )
    .bind(node)
    .try_map(|row| json(&row, "event"))
    .fetch_all(connection)
    .await
}

pub(super) fn text<T: FromStr<Err = InvalidValue>>(row: &PgRow, column: &str) -> Result<T, Error> {
    from_text(row.try_get(column)?, column)
}

pub(super) fn json<T: DeserializeOwned>(row: &PgRow, column: &str) -> Result<T, Error> {
    from_json(row.try_get(column)?, column)
}

pub(super) fn optional_json<T: DeserializeOwned>(
    row: &PgRow,
    column: &str,
) -> Result<Option<T>, Error> {
    row.try_get::<Option<&str>, _>(column)?.map(|text| from_json(text, column)).transpose()
}

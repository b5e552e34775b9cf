//! Reads records from rows.

use std::str::FromStr;

use serde::de::DeserializeOwned;
use sqlx::{Error, Row, sqlite::SqliteRow};

use super::{COOKIE_KEY, ROUTES, Sqlite, to_store_error};
use crate::{
    model::{Count, InvalidValue, ServerEdits, ServerSpec, Source, Timestamp},
    store::{
        Contents, Eviction, PoolRecord, QuotaUse, ServerRecord, StoreError,
        columns::{from_json, from_text},
    },
};

impl Sqlite {
    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        self.read_all().await.map_err(|error| to_store_error(&self.path, &error))
    }

    async fn read_all(&mut self) -> Result<Contents, Error> {
        let servers = sqlx::query(
            "SELECT * FROM servers LEFT JOIN evictions ON server = id ORDER BY position",
        )
        .try_map(|row| Ok((server(&row)?, eviction(&row)?)))
        .fetch_all(&mut self.connection)
        .await?;
        let pools = sqlx::query("SELECT * FROM pools ORDER BY name")
            .try_map(|row| pool(&row))
            .fetch_all(&mut self.connection)
            .await?;
        let quota_use = sqlx::query("SELECT * FROM quota_use")
            .try_map(|row| Ok((text(&row, "server")?, quota_use(&row)?)))
            .fetch_all(&mut self.connection)
            .await?;
        let (routes, cookie_key) = (self.setting(ROUTES).await?, self.setting(COOKIE_KEY).await?);
        let events = sqlx::query("SELECT event FROM events ORDER BY seq")
            .try_map(|row| json(&row, "event"))
            .fetch_all(&mut self.connection)
            .await?;
        Ok(Contents { servers, quota_use, pools, routes, cookie_key, events })
    }

    async fn setting<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>, Error> {
        let query = sqlx::query("SELECT value FROM settings WHERE name = ?").bind(name);
        let row = query.fetch_optional(&mut self.connection).await?;
        row.map(|row| json(&row, "value")).transpose()
    }
}

fn server(row: &SqliteRow) -> Result<ServerRecord, Error> {
    Ok(ServerRecord {
        id: text(row, "id")?,
        position: row.try_get("position")?,
        source: match row.try_get("source")? {
            "config" => Source::Config,
            _ => Source::Registered,
        },
        registered_at: Timestamp::from_unix_millis(row.try_get("registered_at")?),
        spec: ServerSpec {
            url: text(row, "url")?,
            pool: text(row, "pool")?,
            weight: text(row, "weight")?,
            backup: row.try_get("backup")?,
            max_connections: count(row, "max_connections")?,
            quota: optional_text(row, "quota")?,
            health: json(row, "health")?,
            ttl: optional_text(row, "ttl")?,
            labels: json(row, "labels")?,
        },
        drain: row.try_get("drain")?,
        registration: json(row, "registration")?,
        edits: ServerEdits {
            weight: optional_text(row, "edited_weight")?,
            backup: row.try_get("edited_backup")?,
            max_connections: count(row, "edited_max_connections")?,
            quota: optional_text(row, "edited_quota")?,
            drain: row.try_get("edited_drain")?,
        },
    })
}

fn eviction(row: &SqliteRow) -> Result<Option<Eviction>, Error> {
    let Some(at) = row.try_get("evicted_at")? else { return Ok(None) };
    Ok(Some(Eviction {
        at: Timestamp::from_unix_millis(at),
        reason: row.try_get("reason")?,
        in_outage: row.try_get("in_outage")?,
    }))
}

fn quota_use(row: &SqliteRow) -> Result<QuotaUse, Error> {
    let period_began = Timestamp::from_unix_millis(row.try_get("period_began")?);
    Ok(QuotaUse { period_began, requests: row.try_get("requests")? })
}

fn pool(row: &SqliteRow) -> Result<PoolRecord, Error> {
    Ok(PoolRecord {
        name: text(row, "name")?,
        edits: json(row, "edits")?,
        created: row.try_get("created")?,
    })
}

fn text<T: FromStr<Err = InvalidValue>>(row: &SqliteRow, column: &str) -> Result<T, Error> {
    from_text(row.try_get(column)?, column)
}

fn optional_text<T: FromStr<Err = InvalidValue>>(
    row: &SqliteRow,
    column: &str,
) -> Result<Option<T>, Error> {
    row.try_get::<Option<&str>, _>(column)?.map(|_| text(row, column)).transpose()
}

fn count(row: &SqliteRow, column: &str) -> Result<Option<Count>, Error> {
    let number: Option<i64> = row.try_get(column)?;
    number.map(|n| from_text(&n.to_string(), column)).transpose()
}

fn json<T: DeserializeOwned>(row: &SqliteRow, column: &str) -> Result<T, Error> {
    from_json(row.try_get(column)?, column)
}

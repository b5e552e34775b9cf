//! Writes records to rows.

use serde::Serialize;
use sqlx::{Connection, Error, query::Query, sqlite::SqliteArguments};

use super::{COOKIE_KEY, ROUTES, Sqlite, to_store_error};
use crate::{
    model::{Count, Source},
    store::{ServerRecord, StoreError, Write, columns::to_json},
};

type Statement = Query<'static, sqlx::Sqlite, SqliteArguments>;

impl Sqlite {
    pub async fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        if writes.is_empty() {
            return Ok(());
        }
        self.write_all(writes).await.map_err(|error| to_store_error(&self.path, &error))
    }

    async fn write_all(&mut self, writes: &[Write]) -> Result<(), Error> {
        let mut transaction = self.connection.begin_with("BEGIN IMMEDIATE").await?;
        for write in writes {
            if let Some(statement) = statement(write)? {
                statement.execute(&mut *transaction).await?;
            }
        }
        transaction.commit().await
    }
}

fn statement(write: &Write) -> Result<Option<Statement>, Error> {
    Ok(Some(match write {
        Write::SetLeaving(..) => return Ok(None),
        Write::PutServer(record) => put_server(record)?,
        Write::DeleteServer(id) => {
            sqlx::query("DELETE FROM servers WHERE id = ?").bind(id.as_str())
        }
        Write::SetEviction(id, None) => {
            sqlx::query("DELETE FROM evictions WHERE server = ?").bind(id.as_str())
        }
        Write::SetEviction(id, Some(eviction)) => sqlx::query(
            "INSERT OR REPLACE INTO evictions (server, evicted_at, reason, in_outage)
             SELECT id, ?, ?, ? FROM servers WHERE id = ?",
        )
        .bind(eviction.at.unix_millis().cast_signed())
        .bind(&eviction.reason)
        .bind(eviction.in_outage)
        .bind(id.as_str()),
        Write::SetQuotaUse(id, used) => sqlx::query(
            "INSERT OR REPLACE INTO quota_use (server, period_began, requests)
             SELECT id, ?, ? FROM servers WHERE id = ?",
        )
        .bind(used.period_began.unix_millis().cast_signed())
        .bind(used.requests)
        .bind(id.as_str()),
        Write::PutPool(pool) => {
            sqlx::query("INSERT OR REPLACE INTO pools (name, edits, created) VALUES (?, ?, ?)")
                .bind(pool.name.as_str())
                .bind(to_json(&pool.edits)?)
                .bind(pool.created)
        }
        Write::DeletePool(name) => {
            sqlx::query("DELETE FROM pools WHERE name = ?").bind(name.as_str())
        }
        Write::SetRoutes(None) => sqlx::query("DELETE FROM settings WHERE name = ?").bind(ROUTES),
        Write::SetRoutes(Some(routes)) => put_setting(ROUTES, routes)?,
        Write::SetCookieKey(key) => put_setting(COOKIE_KEY, key)?,
        Write::AddEvents(events) => sqlx::query(
            "INSERT OR REPLACE INTO events (seq, event) SELECT value ->> 'seq', value FROM json_each(?)",
        )
        .bind(to_json(events)?),
        Write::ForgetEventsBefore(seq) => {
            sqlx::query("DELETE FROM events WHERE seq < ?").bind(seq.cast_signed())
        }
    }))
}

fn put_setting(name: &str, value: &impl Serialize) -> Result<Statement, Error> {
    let query = sqlx::query("INSERT OR REPLACE INTO settings (name, value) VALUES (?, ?)");
    Ok(query.bind(name).bind(to_json(value)?))
}

/// This is an upsert because `OR REPLACE` would delete the row, and its eviction with it.
fn put_server(record: &ServerRecord) -> Result<Statement, Error> {
    let ServerRecord { spec, edits, .. } = record;
    Ok(sqlx::query(
        "INSERT INTO servers (
             id, position, source, registered_at, pool, url, weight, backup, max_connections,
             drain, ttl, health, labels,
             edited_weight, edited_backup, edited_max_connections, edited_drain, registration,
             quota, edited_quota
         ) VALUES (
             ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18,
             ?19, ?20
         )
         ON CONFLICT (id) DO UPDATE SET
             position = ?2, source = ?3, registered_at = ?4, pool = ?5, url = ?6, weight = ?7,
             backup = ?8, max_connections = ?9, drain = ?10, ttl = ?11, health = ?12, labels = ?13,
             edited_weight = ?14, edited_backup = ?15, edited_max_connections = ?16,
             edited_drain = ?17, registration = ?18, quota = ?19, edited_quota = ?20",
    )
    .bind(record.id.as_str())
    .bind(record.position.cast_signed())
    .bind(match record.source {
        Source::Registered => "registered",
        Source::Config => "config",
    })
    .bind(record.registered_at.unix_millis().cast_signed())
    .bind(spec.pool.as_str())
    .bind(spec.url.to_string())
    .bind(spec.weight.to_string())
    .bind(spec.backup)
    .bind(spec.max_connections.map(Count::get))
    .bind(record.drain)
    .bind(spec.ttl.map(|ttl| ttl.to_string()))
    .bind(to_json(&spec.health)?)
    .bind(to_json(&spec.labels)?)
    .bind(edits.weight.map(|weight| weight.to_string()))
    .bind(edits.backup)
    .bind(edits.max_connections.map(Count::get))
    .bind(edits.drain)
    .bind(to_json(&record.registration)?)
    .bind(spec.quota.map(|quota| quota.to_string()))
    .bind(edits.quota.map(|quota| quota.to_string())))
}

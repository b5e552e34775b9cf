//! Export and import: everything that is stored, as one JSON document that works with either
//! engine.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::{
    Access, BackupError, Contents, CookieKey, Eviction, PoolRecord, Postgres, PostgresConnector,
    QuotaUse, ServerRecord, Store, StoreError, Write,
};
use crate::{
    config::{Database, MAX_POOLS, MAX_SERVERS, RouteTable, decode_text},
    model::Event,
};

/// Increase this only for a change that an older version would misread.
const FORMAT: u32 = 1;
/// The limit for a `position` or a `seq`. Both engines use signed 64-bit integers, and the numbers
/// need room to grow.
const MAX_SEQUENCE: u64 = 1 << 53;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Archive {
    steelyard_export: u32,
    servers: Vec<Server>,
    pools: Vec<PoolRecord>,
    #[serde(default, deserialize_with = "RouteTable::deserialize_bounded")]
    routes: Option<RouteTable>,
    cookie_key: Option<CookieKey>,
    events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Server {
    record: ServerRecord,
    eviction: Option<Eviction>,
    quota_use: Option<QuotaUse>,
}

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Copy(#[from] BackupError),
    #[error("is not a whole export ({0}); make one with `steelyard export`")]
    Unreadable(String),
    #[error(
        "was exported by a newer Steelyard (format {0}; this one reads up to {FORMAT}); upgrade"
    )]
    Newer(u32),
    #[error("the database is in memory; name a file or a postgres:// URL with --database")]
    InMemory,
    #[error(
        "database {0} holds servers or edits already; import into an empty one, or add --replace"
    )]
    NotEmpty(Database),
    #[error("nodes are using the database ({}); stop them, then import", .0.join(", "))]
    NodesAreLive(Vec<String>),
}

impl Archive {
    /// Takes a consistent snapshot. It changes nothing, and balancers may go on using the database.
    pub async fn export(database: &Database) -> Result<Self, ArchiveError> {
        let contents = match database {
            Database::Memory => return Err(ArchiveError::InMemory),
            Database::Postgres(url) => {
                let mut source = Postgres::attach(url, Access::Read).await?;
                (source.load().await?, source.close().await?).0
            }
            // The export reads a copy, which can be migrated and needs no lock on the original.
            Database::File(path) => {
                let folder =
                    tempfile::tempdir().map_err(|error| BackupError::Copy(error.to_string()))?;
                let copy = folder.path().join("copy.db");
                Store::back_up(path, &copy).await?;
                let mut source = Store::open(&copy).await?;
                (source.load().await?, source.close().await?).0
            }
        };
        Ok(contents.into())
    }

    /// Replaces the database's contents with this archive. On an error the database is unchanged.
    pub async fn import(&self, database: &Database, replace: bool) -> Result<(), ArchiveError> {
        let writes_to_replace = |old: Contents| {
            let is_empty = old.servers.is_empty() && old.pools.is_empty() && old.routes.is_none();
            let writes = (is_empty || replace).then(|| self.writes_to_replace(old));
            writes.ok_or_else(|| ArchiveError::NotEmpty(database.clone()))
        };
        match database {
            Database::Memory => Err(ArchiveError::InMemory),
            Database::Postgres(url) => {
                let mut target = Postgres::open(&PostgresConnector::new(url), None).await?;
                let (mut transaction, _) = target.begin_write().await?;
                let live = transaction.delete_nodes().await?;
                if !live.is_empty() {
                    return Err(ArchiveError::NodesAreLive(live));
                }
                let writes = writes_to_replace(transaction.load().await?)?;
                transaction.commit(&writes).await?;
                Ok(target.close().await?)
            }
            Database::File(path) => {
                let mut target = Store::open(path).await?;
                let forget = Write::ForgetEventsBefore(i64::MAX.cast_unsigned());
                let writes = [vec![forget], writes_to_replace(target.load().await?)?].concat();
                target.commit(&writes).await?;
                Ok(target.close().await?)
            }
        }
    }

    fn writes_to_replace(&self, old: Contents) -> Vec<Write> {
        let mut writes =
            Vec::from_iter(old.servers.into_iter().map(|it| Write::DeleteServer(it.0.id)));
        writes.extend(old.pools.into_iter().map(|pool| Write::DeletePool(pool.name)));
        for Server { record, eviction, quota_use } in &self.servers {
            writes.push(Write::PutServer(record.clone().into()));
            writes
                .extend(eviction.clone().map(|it| Write::SetEviction(record.id.clone(), Some(it))));
            writes.extend(quota_use.map(|used| Write::SetQuotaUse(record.id.clone(), used)));
        }
        writes.extend(self.pools.iter().map(PoolRecord::to_write));
        writes.extend(self.cookie_key.clone().map(Write::SetCookieKey));
        writes
            .extend([Write::SetRoutes(self.routes.clone()), Write::AddEvents(self.events.clone())]);
        writes
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ArchiveError> {
        #[derive(Deserialize)]
        struct Heading {
            steelyard_export: u32,
        }

        let unreadable =
            |cause: String| ArchiveError::Unreadable(cause.chars().take(300).collect());
        let text = decode_text(bytes).map_err(|_| unreadable("it is not text".to_owned()))?;
        let heading: Heading =
            serde_json::from_str(&text).map_err(|it| unreadable(it.to_string()))?;
        if heading.steelyard_export > FORMAT {
            return Err(ArchiveError::Newer(heading.steelyard_export));
        }
        let json = &mut serde_json::Deserializer::from_str(&text);
        let archive: Self =
            serde_path_to_error::deserialize(json).map_err(|it| unreadable(it.to_string()))?;
        archive.check().map(|()| archive).map_err(unreadable)
    }

    fn check(&self) -> Result<(), String> {
        let records = || self.servers.iter().map(|server| &server.record);
        let mut ids = HashSet::new();
        if let Some(twice) = records().find(|record| !ids.insert(&record.id)) {
            return Err(format!("server {} is in it twice", twice.id));
        }
        // A config file's servers and pools are accepted even when registrations have reached the
        // limit, so a database can hold twice the limit.
        let (max_servers, max_pools) = (2 * MAX_SERVERS, 2 * MAX_POOLS);
        if self.servers.len() > max_servers || self.pools.len() > max_pools {
            return Err(format!("it has over {max_servers} servers or {max_pools} pools"));
        }
        let mut numbers =
            records().map(|it| it.position).chain(self.events.iter().map(|it| it.seq));
        match numbers.find(|&number| number > MAX_SEQUENCE) {
            Some(number) => Err(format!("{number} is too large for a `position` or a `seq`")),
            None => Ok(()),
        }
    }

    /// How many servers, edited pools, edited routes and events it holds.
    pub fn counts(&self) -> [usize; 4] {
        let routes = self.routes.as_ref().map_or(0, |table| table.routes().len());
        [self.servers.len(), self.pools.len(), routes, self.events.len()]
    }
}

impl From<Contents> for Archive {
    fn from(contents: Contents) -> Self {
        let Contents { servers, quota_use, pools, routes, cookie_key, events } = contents;
        let used = HashMap::<_, _>::from_iter(quota_use);
        let server = |(record, eviction): (ServerRecord, _)| Server {
            quota_use: used.get(&record.id).copied(),
            record,
            eviction,
        };
        let servers = servers.into_iter().map(server).collect();
        Self { steelyard_export: FORMAT, servers, pools, routes, cookie_key, events }
    }
}

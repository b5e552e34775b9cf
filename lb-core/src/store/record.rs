//! The stored records. PostgreSQL and exports hold them as JSON, so a field may be added but not
//! renamed.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    config::{PoolEdits, RouteTable},
    model::{
        Count, Event, PoolName, Quota, ServerEdits, ServerId, ServerSpec, Source, Timestamp, Weight,
    },
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerRecord {
    pub id: ServerId,
    /// Increases in the order in which servers joined.
    pub position: u64,
    pub source: Source,
    pub registered_at: Timestamp,
    pub spec: ServerSpec,
    /// The file's `drain`. A registration cannot set it.
    pub drain: bool,
    pub edits: ServerEdits,
    /// The registration of a server that is also in the config file. It takes effect if the file
    /// drops the server.
    pub registration: Option<ServerSpec>,
}

/// The effective values. An operator's edit overrides the spec.
impl ServerRecord {
    pub fn weight(&self) -> Weight {
        self.edits.weight.unwrap_or(self.spec.weight)
    }

    pub fn is_backup(&self) -> bool {
        self.edits.backup.unwrap_or(self.spec.backup)
    }

    pub fn max_connections(&self) -> Option<Count> {
        self.edits.max_connections.or(self.spec.max_connections)
    }

    pub fn quota(&self) -> Option<Quota> {
        self.edits.quota.or(self.spec.quota)
    }

    pub fn is_drained(&self) -> bool {
        self.edits.drain.unwrap_or(self.drain)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Eviction {
    pub at: Timestamp,
    pub reason: String,
    /// The pool had no healthy member at the time, so the fault may have been on the balancer's
    /// side.
    pub in_outage: bool,
}

impl Eviction {
    /// The stored format has no field for the cause, so the reason's first words identify it.
    const ADDRESS_TAKEN: &str = "its address was taken by ";

    pub(crate) fn address_taken(by: &ServerId, at: Timestamp) -> Self {
        let reason =
            format!("{}{by} while it was down; it must register again", Self::ADDRESS_TAKEN);
        Self { at, reason, in_outage: false }
    }

    pub(crate) fn is_address_taken(&self) -> bool {
        self.reason.starts_with(Self::ADDRESS_TAKEN)
    }
}

/// How much of its quota a server has used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaUse {
    pub period_began: Timestamp,
    pub requests: u32,
}

/// An operator's edits to a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolRecord {
    pub name: PoolName,
    pub edits: PoolEdits,
    /// The pool was created through the API, so it stays even when it has neither servers nor
    /// edits.
    pub created: bool,
}

impl PoolRecord {
    pub fn blank(name: PoolName) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn is_blank(&self) -> bool {
        self.edits.is_empty() && !self.created
    }

    pub fn to_write(&self) -> Write {
        if self.is_blank() {
            Write::DeletePool(self.name.clone())
        } else {
            Write::PutPool(self.clone())
        }
    }
}

/// The secret that signs sticky cookies.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CookieKey(pub [u8; 32]);

impl fmt::Debug for CookieKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("CookieKey(…)")
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    /// In the order of joining.
    pub servers: Vec<(ServerRecord, Option<Eviction>)>,
    pub quota_use: Vec<(ServerId, QuotaUse)>,
    pub pools: Vec<PoolRecord>,
    /// `None` unless an operator has edited the routes.
    pub routes: Option<RouteTable>,
    pub cookie_key: Option<CookieKey>,
    /// Oldest first.
    pub events: Vec<Event>,
}

#[derive(Clone, Debug)]
pub enum Write {
    /// Leaves the server's eviction as it is.
    PutServer(Arc<ServerRecord>),
    DeleteServer(ServerId),
    SetEviction(ServerId, Option<Eviction>),
    /// Tells the other nodes that a server is leaving. SQLite ignores it.
    SetLeaving(ServerId, bool),
    SetQuotaUse(ServerId, QuotaUse),
    PutPool(PoolRecord),
    DeletePool(PoolName),
    SetRoutes(Option<RouteTable>),
    SetCookieKey(CookieKey),
    AddEvents(Vec<Event>),
    /// Deletes the events with a lower `seq`.
    ForgetEventsBefore(u64),
}

//! What is stored.

use std::sync::Arc;

use crate::model::{
    Count, PoolName, ServerEdits, ServerId, ServerSpec, Source, StrategyName, Timestamp, Weight,
};

#[derive(Clone, Debug, PartialEq)]
pub struct ServerRecord {
    pub id: ServerId,
    /// Grows with the order of joining.
    pub position: u64,
    pub source: Source,
    pub registered_at: Timestamp,
    pub spec: ServerSpec,
    /// The file's `drain`. A registration cannot set it.
    pub drain: bool,
    pub edits: ServerEdits,
    /// What a server from the file said when it registered. It applies if the file drops the server.
    pub registration: Option<ServerSpec>,
}

/// The values in force: an operator's edit where there is one.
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

    pub fn is_drained(&self) -> bool {
        self.edits.drain.unwrap_or(self.drain)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Eviction {
    pub at: Timestamp,
    pub reason: String,
    /// Its pool had no healthy member, so the fault may have been on the balancer's side.
    pub in_outage: bool,
}

/// An operator's edit to a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolRecord {
    pub name: PoolName,
    /// The file's value when the edit was made. The edit holds for as long as that does.
    pub strategy: Option<StrategyName>,
    pub edited_strategy: Option<StrategyName>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    /// In the order of joining.
    pub servers: Vec<(ServerRecord, Option<Eviction>)>,
    pub pools: Vec<PoolRecord>,
}

#[derive(Clone, Debug)]
pub enum Write {
    /// Leaves the server's eviction as it is.
    PutServer(Arc<ServerRecord>),
    DeleteServer(ServerId),
    SetEviction(ServerId, Option<Eviction>),
    PutPool(PoolRecord),
    DeletePool(PoolName),
}

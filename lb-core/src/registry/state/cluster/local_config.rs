//! This node's config file, applied on top of the stored records.
//!
//! Nodes' files differ while a change rolls out, and a bad file must affect only the node that it
//! was tried on.

use std::{collections::HashMap, sync::Arc};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{
    config::{BalancerConfig, PoolSettings, Route, RouteTable, to_fields},
    model::{ServerEdits, ServerId, Source},
    registry::state::reconcile::without_config,
    store::ServerRecord,
};

pub(crate) struct LocalConfig {
    pub digest: String,
    pub declared: HashMap<ServerId, Arc<ServerRecord>>,
    routes: Vec<Route>,
}

impl LocalConfig {
    pub fn new(config: &BalancerConfig, declared: HashMap<ServerId, Arc<ServerRecord>>) -> Self {
        Self { digest: config_digest(config), declared, routes: config.routes.clone() }
    }

    /// The server as this node sees it. It is `None` for a server that is only in another node's
    /// file.
    pub fn server(&self, id: &ServerId, stored: Option<ServerRecord>) -> Option<ServerRecord> {
        let Some(own) = self.declared.get(id).map(|own| (**own).clone()) else {
            return without_config(stored?);
        };
        let Some(stored) = stored else {
            return Some(ServerRecord { edits: ServerEdits::default(), registration: None, ..own });
        };
        let registration = match stored.source {
            Source::Registered => Some(stored.spec),
            Source::Config => stored.registration,
        };
        Some(ServerRecord {
            source: Source::Config,
            spec: own.spec,
            drain: own.drain,
            registration,
            ..stored
        })
    }

    pub fn routes(&self, stored: Option<&RouteTable>) -> RouteTable {
        stored.map_or_else(|| RouteTable::from_file(&self.routes), |it| it.rebased(&self.routes))
    }
}

/// A hash of the pools and routes. Listen addresses and file paths are left out, because they may
/// differ between nodes.
pub(crate) fn config_digest(config: &BalancerConfig) -> String {
    let mut hash = Sha256::new().chain_update(json!(config.routes).to_string());
    for (name, pool) in &config.pools {
        let settings = config.pool_settings(name).unwrap_or_default();
        let settings = to_fields(&PoolSettings { tls: None, ..settings });
        let servers = pool.servers.iter().map(|it| json!([it.id, it.spec, it.drain]));
        hash.update(json!([name, settings, Vec::from_iter(servers)]).to_string());
    }
    URL_SAFE_NO_PAD.encode(&hash.finalize()[..12])
}

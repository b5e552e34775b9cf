//! The stored server records, and the rules for changing them.
//!
//! A change is staged here before it is written, so that the next change in the same batch sees it.
//! If the write fails, the change is undone. It affects traffic only after it has been saved.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use crate::{
    config::{MAX_POOLS, MAX_SERVERS},
    model::{
        PoolName, Registration, ServerEdits, ServerId, ServerPatch, ServerSpec, ServerUrl, Source,
        Timestamp,
    },
    registry::error::RegistryError,
    store::ServerRecord,
};

#[derive(Default)]
pub(crate) struct Catalog {
    records: HashMap<ServerId, Arc<ServerRecord>>,
    /// Several ids may share an address. A registration without an id refers to the first of them.
    addresses: BTreeMap<PoolName, HashMap<ServerUrl, BTreeSet<ServerId>>>,
    next_position: u64,
}

impl Catalog {
    pub fn get(&self, id: &ServerId) -> Option<&Arc<ServerRecord>> {
        self.records.get(id)
    }

    pub fn records(&self) -> impl Iterator<Item = &Arc<ServerRecord>> {
        self.records.values()
    }

    pub fn has_pool(&self, name: &PoolName) -> bool {
        self.addresses.contains_key(name)
    }

    pub fn at_address(&self, spec: &ServerSpec) -> impl Iterator<Item = &Arc<ServerRecord>> {
        let ids = self.addresses.get(&spec.pool).and_then(|pool| pool.get(&spec.url));
        ids.into_iter().flatten().filter_map(|id| self.get(id))
    }

    /// The record of the server that `registration` refers to, if the server is known.
    pub fn find(&self, registration: &Registration) -> Option<&Arc<ServerRecord>> {
        match &registration.id {
            Some(id) => self.get(id),
            None => self.at_address(&registration.spec).next(),
        }
    }

    /// Stores or removes a record, and returns the previous record.
    pub fn set(
        &mut self,
        id: &ServerId,
        record: Option<Arc<ServerRecord>>,
    ) -> Option<Arc<ServerRecord>> {
        let old = self.records.remove(id);
        if let Some(old) = &old {
            self.forget_address(old);
        }
        if let Some(record) = record {
            self.next_position = self.next_position.max(record.position + 1);
            let pool = self.addresses.entry(record.spec.pool.clone()).or_default();
            pool.entry(record.spec.url.clone()).or_default().insert(id.clone());
            self.records.insert(id.clone(), record);
        }
        old
    }

    fn forget_address(&mut self, record: &ServerRecord) {
        let ServerSpec { pool: name, url, .. } = &record.spec;
        let Some(pool) = self.addresses.get_mut(name) else { return };
        if pool.get_mut(url).is_some_and(|ids| ids.remove(&record.id) && ids.is_empty()) {
            pool.remove(url);
        }
        if pool.is_empty() {
            self.addresses.remove(name);
        }
    }

    /// A record for a server that is not known yet.
    pub fn new_record(&self, id: ServerId, spec: ServerSpec, now: Timestamp) -> ServerRecord {
        ServerRecord {
            id,
            position: self.next_position,
            source: Source::Registered,
            registered_at: now,
            spec,
            drain: false,
            edits: ServerEdits::default(),
            registration: None,
        }
    }

    /// The record as it will be after `registration`. An operator's edits are kept, and a server
    /// from the config file keeps the file's values.
    pub fn registered(
        &self,
        registration: Registration,
        now: Timestamp,
    ) -> Result<ServerRecord, RegistryError> {
        let known = self.find(&registration);
        let Registration { id, spec } = registration;
        if self.addresses.len() >= MAX_POOLS && !self.addresses.contains_key(&spec.pool) {
            return Err(RegistryError::TooManyPools);
        }
        match known {
            Some(known) if known.source == Source::Config => {
                if (&known.spec.url, &known.spec.pool) != (&spec.url, &spec.pool) {
                    return Err(RegistryError::IdDeclared(known.id.clone()));
                }
                Ok(ServerRecord { registration: Some(spec), ..(**known).clone() })
            }
            Some(known) => Ok(ServerRecord { spec, ..(**known).clone() }),
            None if self.records.len() >= MAX_SERVERS => Err(RegistryError::TooManyServers),
            None => {
                let taken = |id: &ServerId| self.records.contains_key(id);
                let id = id.unwrap_or_else(|| ServerId::derive(&spec.pool, &spec.url, taken));
                Ok(self.new_record(id, spec, now))
            }
        }
    }

    pub fn edited(
        &self,
        id: &ServerId,
        patch: &ServerPatch,
    ) -> Result<ServerRecord, RegistryError> {
        let known = self.require(id)?;
        let mut edits = patch.applied_to(&known.edits);
        // If the config file does not drain the server, enabling it removes the edit and adds no
        // new one.
        edits.drain = edits.drain.filter(|&drain| drain != known.drain);
        Ok(ServerRecord { edits, ..known.clone() })
    }

    pub fn check_removable(&self, id: &ServerId) -> Result<(), RegistryError> {
        match self.require(id)?.source {
            Source::Registered => Ok(()),
            Source::Config => Err(RegistryError::Declared(id.clone())),
        }
    }

    pub fn require(&self, id: &ServerId) -> Result<&ServerRecord, RegistryError> {
        self.get(id).map(Arc::as_ref).ok_or_else(|| RegistryError::NoSuchServer(id.clone()))
    }
}

//! Commands that share one commit. They are staged, then written, and only then applied.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    command::{Command, Commands, Outcome, Responder, Responses},
    settings::{NewRoutes, StagedSettings},
};
use crate::{
    metrics::Limit,
    model::{Registration, ServerId, Switch},
    registry::{
        clock::Now,
        error::RegistryError,
        state::{Cause, State},
    },
    store::{Eviction, PoolRecord, ServerRecord, StoreError, Write},
};

enum Step {
    Put {
        before: Option<Arc<ServerRecord>>,
        after: Arc<ServerRecord>,
        cause: Cause,
    },
    Delete {
        id: ServerId,
        before: Option<Arc<ServerRecord>>,
        reason: &'static str,
    },
    Evict(ServerId, Eviction),
    Leave(ServerId),
    /// The server is known already, so nothing changes.
    Keep(ServerId),
    /// The rejection may rest on an earlier step, so it holds only if the commit succeeds.
    Reject(RegistryError),
    Pool {
        record: PoolRecord,
        created: bool,
    },
    Routes(Box<NewRoutes>),
}

#[derive(Default)]
pub(crate) struct Batch {
    pub writes: Vec<Write>,
    steps: Vec<(Step, Option<Responder>)>,
    rejected: Responses,
    saving_evictions: BTreeSet<ServerId>,
    saving_quotas: BTreeSet<ServerId>,
    /// The `seq` of the latest event among the writes.
    saving_event: u64,
    settings: StagedSettings,
}

impl Batch {
    /// Stages the registry's pending writes, and then `commands` in order.
    pub fn stage(state: &mut State, commands: Commands, now: Now) -> Self {
        let mut batch = Self {
            saving_evictions: std::mem::take(&mut state.unsaved_evictions),
            saving_quotas: std::mem::take(&mut state.unsaved_quotas),
            writes: state.events.writes(),
            saving_event: state.events.latest(),
            ..Self::default()
        };
        for id in &batch.saving_evictions {
            let eviction = state.entries.get(id).and_then(|entry| entry.eviction().cloned());
            batch.writes.push(Write::SetEviction(id.clone(), eviction));
        }
        for entry in batch.saving_quotas.iter().filter_map(|id| state.entries.get(id)) {
            batch.writes.push(Write::SetQuotaUse(entry.record.id.clone(), entry.quota_use(now)));
        }
        for id in state.expired_evictions(now).cloned().collect::<Vec<_>>() {
            let step = batch.delete(state, id, "evicted 24 hours ago");
            batch.steps.push((step, None));
        }
        for (command, responder) in commands {
            match batch.stage_command(state, command, now) {
                Ok(step) => batch.steps.push((step, Some(responder))),
                Err(error) if batch.steps.iter().any(|(_, caller)| caller.is_some()) => {
                    batch.steps.push((Step::Reject(error), Some(responder)));
                }
                Err(error) => batch.rejected.push((responder, Err(error))),
            }
        }
        batch
    }

    fn stage_command(
        &mut self,
        state: &mut State,
        command: Command,
        now: Now,
    ) -> Result<Step, RegistryError> {
        Ok(match command {
            Command::Register(registration) => {
                let record = self.with_room(state, &registration, now)?;
                self.put(state, record, Cause::Registered, now)
            }
            Command::RegisterNew(registration) => match state.catalog.find(&registration) {
                Some(known) => Step::Keep(known.id.clone()),
                None => self.stage_command(state, Command::Register(registration), now)?,
            },
            Command::RegisterInPlace(registration) => {
                let known = state.catalog.find(&registration);
                if let Some(other) = known.filter(|known| known.spec.pool != registration.spec.pool)
                {
                    return Err(RegistryError::IdInOtherPool(other.id.clone()));
                }
                self.stage_command(state, Command::Register(registration), now)?
            }
            Command::Edit(id, patch) => {
                let enables = patch.drain == Some(Some(Switch(false)));
                let record = state.catalog.edited(&id, &patch)?;
                self.put(state, record, if enables { Cause::Enabled } else { Cause::Edited }, now)
            }
            Command::Remove(id) => {
                state.catalog.check_removable(&id)?;
                self.delete(state, id, "removed on request")
            }
            Command::Leave(id) => {
                state.catalog.require(&id)?;
                // A leaving server repeats its request. Each write would create a revision that
                // every node has to confirm again, so a repeat is not written.
                let is_touched =
                    |step: &(Step, _)| matches!(&step.0, Step::Put { after, .. } if after.id == id);
                if self.steps.iter().any(is_touched)
                    || !state.entries.get(&id).is_some_and(|it| it.is_leaving)
                {
                    self.writes.push(Write::SetLeaving(id.clone(), true));
                }
                Step::Leave(id)
            }
            Command::Pool(name, change) => {
                let (record, created) = self.settings.pool(state, name, change)?;
                self.writes.push(record.to_write());
                Step::Pool { record, created }
            }
            Command::Routes(change) => {
                let new = self.settings.routes(state, change)?;
                self.writes.push(Write::SetRoutes(new.table.if_edited()));
                Step::Routes(Box::new(new))
            }
        })
    }

    /// The record for `registration`. If the registry is full, evicted servers make room for it.
    fn with_room(
        &mut self,
        state: &mut State,
        registration: &Registration,
        now: Now,
    ) -> Result<ServerRecord, RegistryError> {
        loop {
            let record = state.catalog.registered(registration.clone(), now.wall);
            let (limit, dropped) = match record {
                Err(RegistryError::TooManyServers) => {
                    (Limit::Servers, Vec::from_iter(state.oldest_evicted()))
                }
                Err(RegistryError::TooManyPools) => (Limit::Pools, state.wholly_evicted_pool()),
                _ => return record,
            };
            limit.reached();
            if dropped.is_empty() {
                return record;
            }
            for id in dropped {
                let step = self.delete(state, id, "evicted, and its place was needed");
                self.steps.push((step, None));
            }
        }
    }

    fn put(&mut self, state: &mut State, record: ServerRecord, cause: Cause, now: Now) -> Step {
        // These evictions are in the same commit. Otherwise a crash could leave the new server stored
        // beside a dead one that passes its probes again.
        if state.claims_address(&record, cause) {
            let mut displaced = state.displaced_by(&record, now);
            displaced.retain(|id| state.is_unstaged(id));
            for id in displaced {
                state.staged_evictions.insert(id.clone());
                let eviction = Eviction::address_taken(&record.id, now.wall);
                self.writes.push(Write::SetEviction(id.clone(), Some(eviction.clone())));
                self.steps.push((Step::Evict(id, eviction), None));
            }
        }
        let after = Arc::new(record);
        let before = state.catalog.set(&after.id, Some(after.clone()));
        self.writes.push(Write::PutServer(after.clone()));
        if before.is_some() && cause != Cause::Edited {
            self.writes.push(Write::SetEviction(after.id.clone(), None));
            self.writes.push(Write::SetLeaving(after.id.clone(), false));
        }
        Step::Put { before, after, cause }
    }

    fn delete(&mut self, state: &mut State, id: ServerId, reason: &'static str) -> Step {
        self.writes.push(Write::DeleteServer(id.clone()));
        Step::Delete { before: state.catalog.set(&id, None), id, reason }
    }

    /// Applies the batch after its writes have been committed.
    pub fn apply(self, state: &mut State, now: Now) -> Responses {
        state.staged_evictions.clear();
        state.events.mark_saved(self.saving_event);
        for write in self.writes {
            match write {
                Write::SetEviction(id, Some(_)) if state.entries.contains_key(&id) => {
                    state.stored_evictions.insert(id);
                }
                Write::SetEviction(id, _) => _ = state.stored_evictions.remove(&id),
                _ => {}
            }
        }
        let mut responses = self.rejected;
        for (step, responder) in self.steps {
            let outcome = match step {
                Step::Reject(error) => {
                    responses.extend(responder.map(|responder| (responder, Err(error))));
                    continue;
                }
                Step::Evict(id, eviction) => {
                    state.evict(&id, eviction, now);
                    Outcome::default()
                }
                Step::Keep(id) => Outcome { server: state.server(&id, now), ..Outcome::default() },
                Step::Put { before, after, cause } => {
                    state.put(after.clone(), cause, now);
                    Outcome {
                        server: state.server(&after.id, now),
                        route: None,
                        created: before.is_none(),
                    }
                }
                Step::Delete { id, reason, .. } => {
                    let server = state.server(&id, now);
                    state.remove(&id, reason, now);
                    Outcome { server, ..Outcome::default() }
                }
                Step::Leave(id) => {
                    Outcome { server: state.begin_leaving(&id, now), ..Outcome::default() }
                }
                Step::Pool { record, created } => {
                    state.edit_pool(record, now);
                    Outcome { created, ..Outcome::default() }
                }
                Step::Routes(new) => {
                    let NewRoutes { table, route, change } = *new;
                    let (route, created) = route.unzip();
                    state.replace_routes(table, change, now);
                    Outcome { route, created: created == Some(true), ..Outcome::default() }
                }
            };
            responses.extend(responder.map(|responder| (responder, Ok(outcome))));
        }
        responses
    }

    /// Restores the state from before staging, after the commit has failed.
    pub fn undo(self, state: &mut State, error: &StoreError, now: Now) -> Responses {
        state.staged_evictions.clear();
        state.unsaved_evictions.extend(self.saving_evictions);
        state.unsaved_quotas.extend(self.saving_quotas);
        for (step, _) in self.steps.iter().rev() {
            match step {
                Step::Put { before, after, .. } => {
                    drop(state.catalog.set(&after.id, before.clone()))
                }
                Step::Delete { id, before, .. } => drop(state.catalog.set(id, before.clone())),
                _ => {}
            }
        }
        let mut responses = self.rejected;
        for (step, responder) in self.steps {
            // Without this, a rolling restart would empty a pool while the disk is full.
            let server = match step {
                Step::Put { after, cause: Cause::Registered, .. } => {
                    state.register_unsaved(&after, now)
                }
                _ => None,
            };
            let outcome =
                server.map(|server| Outcome { server: Some(server), ..Outcome::default() });
            let result = outcome.ok_or_else(|| error.clone().into());
            responses.extend(responder.map(|responder| (responder, result)));
        }
        responses
    }
}

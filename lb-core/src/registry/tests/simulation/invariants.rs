//! What must hold in every history.
//!
//! 1. No request reaches a server of another pool.
//! 2. No request is refused while a server could take it.
//! 3. Stalls alone never leave a pool with nothing to send to.
//! 4. A server that is out of rotation, and last answered with a failure, gets no request.
//! 5. A server that works is not blamed for anything, and returns to rotation.
//! 6. No acknowledged write is lost, and no refused write takes effect.
//! 7. A server can register again unchanged while the store fails, unless its eviction is stored.

use std::io;

use rand::RngExt;
use tokio::time::Instant;

use super::{
    scenario::Scenario,
    world::{Mode, Process, Seen},
};
use crate::{model::ServerState, upstream::PickRequest};

/// While requests find no healthy server, a server that has returned gets one within this many
/// rounds: 2 s, after the round in which it returned.
const ROUNDS_TO_SERVE: u32 = 5;
/// Without requests that find no server, it may first wait out the longest backoff.
const ROUNDS_TO_RECOVER: u32 = 14;

impl Scenario {
    /// Whether the process has worked for `rounds`, and has done all that it must to get requests.
    fn is_ready(&self, process: &Process, rounds: u32) -> bool {
        let state = self.balancer.state.borrow();
        let eviction = state.entries.get(&process.id).and_then(|entry| entry.eviction());
        // It was rightly evicted before it recovered, and only registering again brings it back.
        let must_register = eviction.is_some_and(|it| !it.in_outage && it.at <= process.changed_at);
        process.mode == Mode::Up
            && process.steady_rounds >= rounds
            && process.is_registered
            && !must_register
            && self.acknowledged.get(&process.id).is_some_and(|it| !it.is_drained && it.weight > 0)
    }

    /// Checks invariants 5 and 6.
    pub fn check_state(&self) {
        let (state, world) = (self.balancer.state.borrow(), self.world.borrow());
        for process in world.processes.values().filter(|it| self.is_ready(it, ROUNDS_TO_RECOVER)) {
            let entry = &state.entries[&process.id];
            assert_eq!(
                entry.state(),
                ServerState::Healthy,
                "{} works: {}",
                process.id,
                entry.reason()
            );
        }
        assert!(world.database.keys().eq(self.acknowledged.keys()), "the store has other servers");
        assert_eq!(state.entries.len(), self.acknowledged.len(), "memory has other servers");
        for (id, known) in &self.acknowledged {
            for record in [&*state.entries[id].record, &world.database[id].0] {
                let expected = (known.weight.into(), known.is_drained);
                assert_eq!((record.weight(), record.is_drained()), expected, "the edits of {id}");
            }
        }
    }

    /// Checks invariants 6 and 7.
    pub fn check_registration(&self, process: &Process, is_accepted: bool) {
        let world = self.world.borrow();
        let stored = world.database.get(&process.id).map(|(_, eviction)| eviction);
        match stored {
            Some(None) => assert!(is_accepted, "{} could not register again", process.id),
            _ => assert!(!is_accepted, "a restart would undo the registration of {}", process.id),
        }
    }

    /// Sends one request, with retries, and checks invariants 1 to 4.
    pub fn send_request(&mut self, pool_name: &'static str) {
        let pool =
            self.balancer.snapshot.borrow().pool(&pool_name.parse().unwrap()).unwrap().clone();
        let mut tried = Vec::new();
        let starved_rounds = self.starved_rounds.get(pool_name).map_or(1, |rounds| rounds + 1);
        self.starved_rounds.insert(pool_name, starved_rounds);
        while let Ok(request) =
            pool.pick(PickRequest { tried: &tried, ..PickRequest::default() }, Instant::now())
        {
            let backend = request.backend();
            let (id, process) =
                (backend.id(), self.world.borrow().processes[&backend.url().port()].clone());
            assert!(
                process.mode == Mode::Dead || process.id == *id,
                "{} got a request for {id}",
                process.id
            );
            if !backend.is_usable() {
                assert_ne!(
                    self.world.borrow().seen.get(id),
                    Some(&Seen::Failure),
                    "{id} has failed"
                );
                self.log(format!("    a request is sent to a slow server, {id}"));
            }
            let (error, seen) = match process.mode {
                Mode::Dead => (io::ErrorKind::ConnectionRefused, Seen::Failure),
                // Otherwise the connection waits in the server's backlog.
                Mode::Stalled if self.rng.random() => (io::ErrorKind::TimedOut, Seen::Timeout),
                _ => {
                    if self.is_ready(&process, ROUNDS_TO_RECOVER) {
                        self.only_stalled.insert(pool_name);
                    }
                    if backend.is_usable() {
                        self.starved_rounds.remove(pool_name);
                    }
                    return;
                }
            };
            backend.mark_connect_failed(&error.into());
            self.world.borrow_mut().see(id, seen);
            tried.push(backend.key());
        }
        assert!(
            !tried.is_empty() || !self.only_stalled.contains(pool_name),
            "stalls emptied {pool_name}"
        );
        let world = self.world.borrow();
        let mut own = world.processes.values().filter(|process| process.pool == pool_name);
        let has_extra_probes = starved_rounds >= ROUNDS_TO_SERVE;
        let rounds = if has_extra_probes { ROUNDS_TO_SERVE } else { ROUNDS_TO_RECOVER };
        let ready = own.find(|process| self.is_ready(process, rounds));
        assert!(ready.is_none(), "a request was refused, but {ready:?} could take it");
    }
}

//! What is really there: the servers' processes, and the database.

use std::{collections::BTreeMap, time::Duration};

use serde_json::json;
use tokio::time::Instant;

use crate::{
    model::{Registration, ServerId, Timestamp},
    registry::{clock::Now, tests::registration},
    store::{Contents, Eviction, ServerRecord, StoreError, Write},
};

pub const POOLS: [&str; 2] = ["shop", "blog"];
pub const PORTS: std::ops::Range<u16> = 1..6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Up,
    /// It answers nothing, but has not died.
    Stalled,
    /// It answers its probes with a 500.
    Failing,
    /// Its port refuses connections.
    Dead,
}

/// The process that has a port, or had it last.
#[derive(Clone, Debug)]
pub struct Process {
    pub id: ServerId,
    pub pool: &'static str,
    pub port: u16,
    pub has_lease: bool,
    pub mode: Mode,
    /// It has registered, and has not left or been removed since.
    pub is_registered: bool,
    /// When it last changed, or something was done to it.
    pub changed_at: Timestamp,
    /// How many rounds of requests there have been since `changed_at`.
    pub steady_rounds: u32,
}

impl Process {
    pub fn registration(&self) -> Registration {
        let (url, ttl) = (format!("127.0.0.1:{}", self.port), self.has_lease.then_some("6s"));
        registration(json!({"id": self.id, "pool": self.pool, "url": url, "ttl": ttl}))
    }
}

/// What the balancer's probes and connections have met at a server since the balancer started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Pass,
    Timeout,
    Failure,
}

pub struct World {
    started: Instant,
    pub processes: BTreeMap<u16, Process>,
    pub seen: BTreeMap<ServerId, Seen>,
    pub database: BTreeMap<ServerId, (ServerRecord, Option<Eviction>)>,
    pub is_database_failing: bool,
    pub history: Vec<String>,
}

impl World {
    pub fn new() -> Self {
        let (processes, seen, database, history) = Default::default();
        Self {
            started: Instant::now(),
            processes,
            seen,
            database,
            is_database_failing: false,
            history,
        }
    }

    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn now(&self) -> Now {
        Now { wall: Timestamp::default().plus(self.elapsed()), instant: Instant::now() }
    }

    pub fn log(&mut self, line: impl std::fmt::Display) {
        self.history.push(format!("{:8.3} {line}", self.elapsed().as_secs_f64()));
    }

    pub fn mode_at(&self, port: u16) -> Mode {
        self.processes.get(&port).map_or(Mode::Dead, |process| process.mode)
    }

    /// Changes a process, and starts its time as a steady one afresh.
    pub fn change(&mut self, port: u16, change: impl FnOnce(&mut Process)) {
        let (now, process) = (self.now().wall, self.processes.get_mut(&port).unwrap());
        change(process);
        (process.changed_at, process.steady_rounds) = (now, 0);
    }

    /// A timeout does not wipe out a failure: only a pass does.
    pub fn see(&mut self, id: &ServerId, seen: Seen) {
        if seen != Seen::Timeout || self.seen.get(id) != Some(&Seen::Failure) {
            self.seen.insert(id.clone(), seen);
        }
    }

    pub fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        if self.is_database_failing && !writes.is_empty() {
            return Err(StoreError::InUse { name: "the simulated database".into() });
        }
        for write in writes {
            match write {
                Write::PutServer(record) => {
                    let eviction = self.database.remove(&record.id).and_then(|(_, it)| it);
                    self.database.insert(record.id.clone(), ((**record).clone(), eviction));
                }
                Write::DeleteServer(id) => _ = self.database.remove(id),
                Write::SetEviction(id, eviction) => {
                    self.database.entry(id.clone()).and_modify(|row| row.1.clone_from(eviction));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn load(&self) -> Contents {
        let mut servers = Vec::from_iter(self.database.values().cloned());
        servers.sort_by_key(|(record, _)| record.position);
        Contents { servers, ..Contents::default() }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history.join("\n"));
        }
    }
}

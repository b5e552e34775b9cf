//! The process's state as the admin server reports it, and the channel that requests a reload.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, atomic::AtomicU64},
    time::SystemTime,
};

use lb_core::{config::Database, model::Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::lock::lock;

/// Counted by the panic hook.
pub static PANICS: AtomicU64 = AtomicU64::new(0);

pub type ReloadRequest = oneshot::Sender<Result<Reloaded, ReloadFailure>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Reloaded {
    /// The settings that have changed, and that only an upgrade or a restart can apply.
    pub pending: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct ReloadFailure {
    pub reason: String,
    /// The reason without any text from the config file, which may hold secrets.
    pub redacted: String,
    /// True if the same settings may work later.
    pub is_transient: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Stopping,
    /// Another process is taking over, and this one only finishes its requests.
    Replaced,
}

pub struct Process {
    pub started_at: Timestamp,
    pub config: Option<PathBuf>,
    pub database: Database,
    /// The number of lines that could not be written to the access log.
    pub unwritten: Arc<AtomicU64>,
    pub(super) reloads: mpsc::Sender<ReloadRequest>,
    phase: Mutex<Phase>,
    pub(super) last_reload: Mutex<Result<Reloaded, ReloadFailure>>,
    /// Why the last upgrade failed. After a successful upgrade, this process exits.
    pub(super) failed_upgrade: Mutex<Option<String>>,
}

impl Process {
    pub fn new(
        config: Option<PathBuf>,
        database: Database,
        unwritten: Arc<AtomicU64>,
        reloads: mpsc::Sender<ReloadRequest>,
    ) -> Self {
        let (started_at, phase) = (SystemTime::now().into(), Phase::Serving.into());
        let last_reload = Ok(Reloaded::default()).into();
        Self {
            started_at,
            config,
            database,
            unwritten,
            reloads,
            phase,
            last_reload,
            failed_upgrade: None.into(),
        }
    }

    pub fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = phase;
    }

    pub fn record_reload(&self, outcome: Result<Reloaded, ReloadFailure>) {
        *lock(&self.last_reload) = outcome;
    }

    pub fn record_failed_upgrade(&self, reason: String) {
        *lock(&self.failed_upgrade) = Some(reason);
    }

    pub(super) fn has_failed_upgrade(&self) -> bool {
        lock(&self.failed_upgrade).is_some()
    }

    pub(super) fn has_failed_reload(&self) -> bool {
        lock(&self.last_reload).is_err()
    }
}

impl Reloaded {
    pub fn warning(&self) -> Option<String> {
        let pending = self.pending.join(", ");
        let advice = "is not in force; it needs an upgrade (SIGUSR2) or a restart";
        (!pending.is_empty()).then(|| format!("the change to {pending} {advice}"))
    }
}

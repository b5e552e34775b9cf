//! What the admin side knows of the process around it, and its way to ask for a reload.

use std::{
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use lb_core::model::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::{Admin, lock};

/// Counted by the panic hook.
pub static PANICS: AtomicU64 = AtomicU64::new(0);

pub type ReloadRequest = oneshot::Sender<Result<Reloaded, ReloadFailure>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Reloaded {
    /// The settings that have changed, and that only an upgrade or a restart can apply.
    pub pending: Vec<String>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum ReloadFailure {
    #[error("{0}")]
    Invalid(String),
    /// The same settings may work later.
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Stopping,
    /// Another process has taken over, and this one only finishes its requests.
    Replaced,
}

pub struct Process {
    pub started_at: Timestamp,
    pub config: Option<PathBuf>,
    /// `None` if it is in memory.
    pub database: Option<PathBuf>,
    /// Lines that the access log's file has refused.
    pub unwritten: Arc<AtomicU64>,
    pub(super) reloads: mpsc::Sender<ReloadRequest>,
    phase: Mutex<Phase>,
    last_reload: Mutex<Result<Reloaded, ReloadFailure>>,
}

impl Process {
    pub fn new(
        config: Option<PathBuf>,
        database: Option<PathBuf>,
        unwritten: Arc<AtomicU64>,
        reloads: mpsc::Sender<ReloadRequest>,
    ) -> Self {
        let (started_at, phase) = (SystemTime::now().into(), Phase::Serving.into());
        let last_reload = Ok(Reloaded::default()).into();
        Self { started_at, config, database, unwritten, reloads, phase, last_reload }
    }

    pub fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = phase;
    }

    pub fn note_reload(&self, outcome: Result<Reloaded, ReloadFailure>) {
        *lock(&self.last_reload) = outcome;
    }

    pub(super) fn has_failed_reload(&self) -> bool {
        lock(&self.last_reload).is_err()
    }
}

impl Reloaded {
    pub fn warning(&self) -> Option<String> {
        let pending = self.pending.join(", ");
        let advice = "is not in force; send SIGUSR2 to apply it without loss, or restart";
        (!pending.is_empty()).then(|| format!("the change to {pending} {advice}"))
    }
}

impl Admin {
    /// What an operator should put right, though requests are being served.
    pub(super) fn warnings(&self) -> Vec<String> {
        let store = self.registry.store_trouble();
        let store = store.map(|error| format!("changes are refused, because {error}"));
        let reload = match &*lock(&self.process.last_reload) {
            Ok(reloaded) => reloaded.warning(),
            Err(error) => Some(format!("the last reload failed, and changed nothing: {error}")),
        };
        store.into_iter().chain(reload).collect()
    }

    pub(super) fn unlogged(&self) -> u64 {
        self.proxy.unlogged() + self.process.unwritten.load(Relaxed)
    }
}

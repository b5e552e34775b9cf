//! The lab's latest load or drill.

use std::sync::Mutex;

use axum::http::StatusCode;
use stub_sdk::Run;

use crate::admin::{lock::lock, problem::Problem};

/// The latest run of one kind. Only one run of each kind can be under way at a time.
pub struct Slot<R>(Mutex<Option<Run<R>>>);

impl<R> Default for Slot<R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<R: Clone + Send + Sync + 'static> Slot<R> {
    pub fn latest(&self) -> Option<Run<R>> {
        lock(&self.0).clone()
    }

    pub async fn stop(&self) {
        if let Some(run) = self.latest() {
            run.stop();
            run.finish().await;
        }
    }

    /// Starts a run unless one is under way, and returns its first report.
    pub fn start(
        &self,
        start: impl FnOnce() -> Result<Run<R>, stub_sdk::Error>,
    ) -> Result<R, Problem> {
        let mut latest = lock(&self.0);
        if latest.as_ref().is_some_and(|run| !run.has_ended()) {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "the last one that was started is still running; stop it, or wait for its end",
            ));
        }
        Ok(latest.insert(start()?).report())
    }

    pub fn report(&self) -> Result<R, Problem> {
        let none =
            || Problem::new(StatusCode::NOT_FOUND, "none has run yet; POST here to start one");
        self.latest().map(|run| run.report()).ok_or_else(none)
    }
}

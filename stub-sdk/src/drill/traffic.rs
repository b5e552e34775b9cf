//! A drill's load, which runs in the background while the steps execute.

use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

use super::DrillReport;
use crate::{
    Error, Load, LoadReport,
    load::{LoadGenerator, LoadStats},
};

pub(super) struct Traffic {
    url: String,
    reports: watch::Sender<DrillReport>,
    /// The totals of the phases that have ended.
    finished: LoadStats,
    /// The totals of the ended phases that no `expect` step has checked yet.
    unchecked: LoadStats,
    phase: Option<LoadPhase>,
}

/// The requests between two steps that start or check the load.
struct LoadPhase {
    load: Load,
    /// How many requests this phase may send.
    count: u64,
    stop: oneshot::Sender<()>,
    task: JoinHandle<LoadStats>,
}

impl Traffic {
    pub fn new(url: String, reports: watch::Sender<DrillReport>) -> Result<Self, Error> {
        Ok(Self {
            url,
            reports,
            finished: LoadStats::new()?,
            unchecked: LoadStats::new()?,
            phase: None,
        })
    }

    /// Ends the current load, if any, and starts this load.
    pub async fn start(&mut self, load: &Load, is_timed: bool) -> Result<(), Error> {
        self.end_phase().await;
        self.start_phase(load.clone(), if is_timed { load.planned() } else { u64::MAX })
    }

    /// Waits for the in-flight requests, and reports on all requests since the last call. The load
    /// then continues.
    pub async fn take_report(&mut self) -> Result<LoadReport, Error> {
        if let Some((load, remaining)) = self.end_phase().await {
            self.start_phase(load, remaining)?;
        }
        let stats = std::mem::replace(&mut self.unchecked, LoadStats::new()?);
        Ok(stats.report(stats.sent))
    }

    /// Stops sending, and waits for the in-flight requests. Returns the load, and how many requests
    /// it has yet to send.
    pub async fn end_phase(&mut self) -> Option<(Load, u64)> {
        let LoadPhase { load, count, stop, task } = self.phase.take()?;
        drop(stop);
        let stats = task.await.ok()?;
        self.finished.merge(&stats);
        self.unchecked.merge(&stats);
        self.reports
            .send_modify(|report| report.requests = self.finished.report(self.finished.sent));
        Some((load, count - stats.sent))
    }

    /// Stops sending, and cancels the in-flight requests.
    pub fn abort(&mut self) {
        self.phase.take().inspect(|phase| phase.task.abort());
    }

    fn start_phase(&mut self, load: Load, count: u64) -> Result<(), Error> {
        let mut generator = LoadGenerator::new(&load, &self.url)?;
        let (finished, reports, (stop, stopped)) =
            (self.finished.clone(), self.reports.clone(), oneshot::channel());
        let publish = move |stats: &LoadStats| {
            let mut all = finished.clone();
            all.merge(stats);
            reports.send_modify(|report| report.requests = all.report(all.sent));
        };
        let task = tokio::spawn(async move {
            tokio::select! {
                () = generator.send(count, &publish) => {}
                _ = stopped => {}
            }
            generator.wait_for_in_flight(&publish).await;
            generator.stats
        });
        self.phase = Some(LoadPhase { load, count, stop, task });
        Ok(())
    }
}

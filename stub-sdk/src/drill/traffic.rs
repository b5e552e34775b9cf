//! A drill's load, which runs beside its steps.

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
    /// Stretches that have ended.
    finished: LoadStats,
    /// Those of them that no expectation has judged yet.
    unchecked: LoadStats,
    phase: Option<LoadPhase>,
}

/// The requests between two steps that start or judge the load.
struct LoadPhase {
    load: Load,
    /// How many requests it may send.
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

    /// Takes over from the load before it.
    pub async fn start(&mut self, load: &Load, is_timed: bool) -> Result<(), Error> {
        self.end_phase().await;
        self.start_phase(load.clone(), if is_timed { load.planned() } else { u64::MAX })
    }

    /// The requests since the last call, all of them ended. The load then goes on.
    pub async fn take_report(&mut self) -> Result<LoadReport, Error> {
        if let Some((load, remaining)) = self.end_phase().await {
            self.start_phase(load, remaining)?;
        }
        let stats = std::mem::replace(&mut self.unchecked, LoadStats::new()?);
        Ok(stats.report(stats.sent))
    }

    /// Waits for the requests that are out. Gives the load, and how many requests it has left.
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

    /// Gives up on the requests that are out.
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

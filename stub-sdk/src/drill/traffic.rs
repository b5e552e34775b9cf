//! A drill's load, which runs beside its steps.

use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

use super::DrillReport;
use crate::{
    Error, Load, LoadReport,
    load::{Sender, Tally},
};

pub(super) struct Traffic {
    url: String,
    reports: watch::Sender<DrillReport>,
    /// Stretches that have ended.
    past: Tally,
    /// Those of them that no expectation has judged yet.
    unjudged: Tally,
    stretch: Option<Stretch>,
}

/// The requests between two steps that start or judge the load.
struct Stretch {
    load: Load,
    /// How many requests it may send.
    count: u64,
    stop: oneshot::Sender<()>,
    sending: JoinHandle<Tally>,
}

impl Traffic {
    pub fn new(url: String, reports: watch::Sender<DrillReport>) -> Result<Self, Error> {
        Ok(Self { url, reports, past: Tally::new()?, unjudged: Tally::new()?, stretch: None })
    }

    /// Takes over from the load before it.
    pub async fn start(&mut self, load: &Load, is_timed: bool) -> Result<(), Error> {
        self.end().await;
        self.begin(load.clone(), if is_timed { load.planned() } else { u64::MAX })
    }

    /// The requests since the last call, all of them ended. The load then goes on.
    pub async fn take(&mut self) -> Result<LoadReport, Error> {
        if let Some((load, left)) = self.end().await {
            self.begin(load, left)?;
        }
        let tally = std::mem::replace(&mut self.unjudged, Tally::new()?);
        Ok(tally.report(tally.sent))
    }

    /// Waits for the requests that are out. Gives the load, and how many requests it has left.
    pub async fn end(&mut self) -> Option<(Load, u64)> {
        let Stretch { load, count, stop, sending } = self.stretch.take()?;
        drop(stop);
        let tally = sending.await.ok()?;
        self.past.absorb(&tally);
        self.unjudged.absorb(&tally);
        self.reports.send_modify(|report| report.requests = self.past.report(self.past.sent));
        Some((load, count - tally.sent))
    }

    /// Gives up on the requests that are out.
    pub fn abandon(&mut self) {
        self.stretch.take().inspect(|stretch| stretch.sending.abort());
    }

    fn begin(&mut self, load: Load, count: u64) -> Result<(), Error> {
        let mut sender = Sender::new(&load, &self.url)?;
        let (past, reports, (stop, stopped)) =
            (self.past.clone(), self.reports.clone(), oneshot::channel());
        let publish = move |tally: &Tally| {
            let mut all = past.clone();
            all.absorb(tally);
            reports.send_modify(|report| report.requests = all.report(all.sent));
        };
        let sending = tokio::spawn(async move {
            tokio::select! {
                () = sender.send(count, &publish) => {}
                _ = stopped => {}
            }
            sender.settle(&publish).await;
            sender.tally
        });
        self.stretch = Some(Stretch { load, count, stop, sending });
        Ok(())
    }
}

//! A load or a drill that is under way.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Builder, sync::watch};

use crate::Error;

/// How often a report is brought up to date.
pub(crate) const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// Work on a thread of its own, so that a busy caller does not distort its timing. Clones are
/// handles on the same work, which stops when the last is dropped.
#[derive(Clone)]
#[must_use = "the work stops when this is dropped"]
pub struct Run<R> {
    report: watch::Receiver<R>,
    stop: Arc<watch::Sender<bool>>,
}

/// The work's own end of a [`Run`].
pub(crate) struct RunContext<R> {
    pub report: watch::Sender<R>,
    stop: watch::Receiver<bool>,
}

impl<R> RunContext<R> {
    pub async fn stop_requested(&self) {
        // An error means that every handle is gone.
        let _ = self.stop.clone().wait_for(|stop| *stop).await;
    }
}

impl<R: Clone + Send + Sync + 'static> Run<R> {
    pub(crate) fn start(
        initial: R,
        work: impl AsyncFnOnce(&RunContext<R>) + Send + 'static,
    ) -> Result<Self, Error> {
        let (reports, report) = watch::channel(initial);
        let (stop, stops) = watch::channel(false);
        let context = RunContext { report: reports, stop: stops };
        let system_error = |error: std::io::Error| Error::System(error.to_string());
        let (started, start) = std::sync::mpsc::sync_channel(1);
        // The runtime is made on its thread, since one cannot be dropped inside another.
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = started.send(Ok(()));
                runtime.block_on(work(&context));
                runtime.shutdown_background();
            }
            Err(error) => drop(started.send(Err(error))),
        };
        std::thread::Builder::new().name("lab".to_owned()).spawn(run).map_err(system_error)?;
        start.recv().map_err(std::io::Error::other).flatten().map_err(system_error)?;
        Ok(Self { report, stop: Arc::new(stop) })
    }

    /// The report so far.
    pub fn report(&self) -> R {
        self.report.borrow().clone()
    }

    /// Waits for a newer report. `None` once the work has ended.
    pub async fn progress(&mut self) -> Option<R> {
        self.report.changed().await.ok()?;
        Some(self.report())
    }

    pub fn has_ended(&self) -> bool {
        self.report.has_changed().is_err()
    }

    /// Ends the work early. It still tidies up, and completes its report.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }

    /// Waits for the end, and gives the whole report.
    pub async fn finish(mut self) -> R {
        while self.report.changed().await.is_ok() {}
        self.report()
    }
}

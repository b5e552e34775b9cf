//! The handle on a running load or drill.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Builder, sync::watch};

use crate::Error;

/// How often a report is brought up to date.
pub(crate) const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// A running load or drill. It has its own thread, so that a busy caller does not distort its
/// timing. Clones refer to the same run, which stops when the last clone is dropped.
#[derive(Clone)]
#[must_use = "the work stops when this is dropped"]
pub struct Run<R> {
    report: watch::Receiver<R>,
    stop: Arc<watch::Sender<bool>>,
}

/// The running task's side of a [`Run`]. It publishes reports and receives the request to stop.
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
        // The runtime is built on the new thread, because a runtime cannot be dropped inside
        // another.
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

    /// Waits for a newer report. Returns `None` once the run has ended.
    pub async fn progress(&mut self) -> Option<R> {
        self.report.changed().await.ok()?;
        Some(self.report())
    }

    pub fn has_ended(&self) -> bool {
        self.report.has_changed().is_err()
    }

    /// Stops the run early. The run still cleans up and completes its report.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }

    /// Waits for the run to end, and returns the final report.
    pub async fn finish(mut self) -> R {
        while self.report.changed().await.is_ok() {}
        self.report()
    }
}

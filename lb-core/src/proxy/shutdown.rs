//! How far one worker has got with shutting down.
//!
//! A shutdown has up to three phases. While the worker is *stopping*, it accepts no connections, and each
//! HTTP/1 response tells its client to close. After a short grace it is *closing*: connections that
//! have been idle for that grace close, and the others close after their current request, even if that
//! has only begun to arrive. If the program will wait no longer, the worker is *aborted*, and drops
//! what is left.

use std::{cell::Cell, time::Duration};

use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub(super) struct Shutdown {
    is_stopping: Cell<bool>,
    /// `None` until the closing phase begins.
    idle_timeout: Cell<Option<Duration>>,
    is_aborted: Cell<bool>,
    /// Cancelled when the closing phase begins. [`Self::is_closing`] is cheaper to check.
    pub closing: CancellationToken,
    /// Counts the worker's connections and UDP flows. The worker exits after the last one.
    pub connections: TaskTracker,
}

impl Shutdown {
    pub fn new() -> Self {
        let connections = TaskTracker::new();
        // A tracker must be closed before it can be waited on. It still tracks new connections.
        connections.close();
        let (is_stopping, idle_timeout, is_aborted, closing) = Default::default();
        Self { is_stopping, idle_timeout, is_aborted, closing, connections }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.get()
    }

    pub fn is_closing(&self) -> bool {
        self.idle_timeout().is_some()
    }

    /// In the closing phase, how long an HTTP/1 connection may be idle. A response that began before
    /// the shutdown has not told its client to close, so the client may follow it with a request.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.idle_timeout.get()
    }

    /// Tells a task that is being dropped whether the balancer is the cause, and not its client.
    pub fn is_aborted(&self) -> bool {
        self.is_aborted.get()
    }

    pub fn abort(&self) {
        self.is_aborted.set(true);
    }

    pub fn begin(&self) {
        self.is_stopping.set(true);
    }

    /// Begins the closing phase after `idle_grace`, and returns when all connections have ended.
    pub async fn drain(&self, idle_grace: Duration) {
        if timeout(idle_grace, self.connections.wait()).await.is_err() {
            self.idle_timeout.set(Some(idle_grace));
            self.closing.cancel();
            self.connections.wait().await;
        }
    }
}

/// Calls a function when it is dropped. An abort drops each task wherever it is waiting.
pub(super) struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

//! A worker's main loop: it starts and stops listeners as the config changes, and shuts down.
//!
//! Each connection is a task of its own, so a panic while serving one connection ends no other.

use std::{panic::resume_unwind, rc::Rc, sync::Arc, time::Duration};

use tokio::{sync::watch, task::JoinSet};

use super::{
    accept::run_listener,
    listener::Listener,
    worker::Worker,
    worker_pool::{WorkerArgs, WorkerConfig},
};
use crate::config::Transport;

struct WorkerLoop {
    worker: Rc<Worker>,
    /// The worker cannot do without these tasks, so a panic in one of them restarts the worker.
    tasks: JoinSet<()>,
    /// Each listener that is being served, with the channel that stops its task.
    listeners: Vec<(Arc<Listener>, watch::Sender<()>)>,
}

/// Runs one worker, until the proxy stops or is scaled down.
pub(super) async fn run(WorkerArgs { number, config, counters, shared }: WorkerArgs) {
    let worker = Worker::new(shared, counters);
    let mut tasks = JoinSet::new();
    tasks.spawn_local(worker.write_batch.clone().run());
    tasks.spawn_local(worker.connector.clone().sweep());
    let mut main = WorkerLoop { worker: worker.clone(), tasks, listeners: Vec::new() };
    if let Some(idle_grace) = main.follow_config(number, config).await {
        main.shut_down(idle_grace).await;
    }
    worker.write_batch.send_all();
}

impl WorkerLoop {
    /// Returns the grace for idle connections when the proxy stops. Returns `None` when the worker
    /// is no longer wanted and its last connection has ended.
    async fn follow_config(
        &mut self,
        number: usize,
        mut config: watch::Receiver<WorkerConfig>,
    ) -> Option<Duration> {
        loop {
            let WorkerConfig { workers, mut listeners, idle_grace } =
                config.borrow_and_update().clone();
            if idle_grace.is_some() {
                return idle_grace;
            }
            listeners.retain(|listener| match listener.transport() {
                Transport::Tcp => number < workers,
                // One worker reads each UDP socket, so that a flow is never split between workers.
                Transport::Udp => number == 0,
            });
            self.set_listeners(listeners).await;
            tokio::select! {
                biased;
                () = self.worker.shutdown.connections.wait(), if number >= workers => return None,
                Ok(()) = config.changed() => {}
                Some(Err(error)) = self.tasks.join_next() => if error.is_panic() {
                    resume_unwind(error.into_panic());
                },
            }
        }
    }

    /// Returns once each listener that is no longer wanted has accepted its backlog and stopped.
    async fn set_listeners(&mut self, wanted: Vec<Arc<Listener>>) {
        let is_wanted =
            |listener: &Arc<Listener>| wanted.iter().any(|it| Arc::ptr_eq(it, listener));
        let removed = self.listeners.extract_if(.., |(listener, _)| !is_wanted(listener));
        let stopping = Vec::from_iter(removed.map(|(_, stop)| stop));
        stopping.iter().for_each(|stop| stop.send_replace(()));
        for stop in stopping {
            stop.closed().await;
        }
        for listener in wanted {
            if !self.listeners.iter().any(|(running, _)| Arc::ptr_eq(running, &listener)) {
                let (stop, mut stopped) = watch::channel(());
                self.listeners.push((listener.clone(), stop));
                let worker = self.worker.clone();
                self.tasks.spawn_local(async move {
                    run_listener(&worker, listener, async { _ = stopped.changed().await }).await;
                });
            }
        }
    }

    async fn shut_down(&mut self, idle_grace: Duration) {
        self.worker.shutdown.begin();
        self.set_listeners(Vec::new()).await;
        self.worker.shutdown.drain(idle_grace).await;
    }
}

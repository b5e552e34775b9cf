//! A worker's main loop: it accepts connections, follows changes to the listeners, and shuts down.
//!
//! Each connection is a task of its own, so a panic while serving one connection ends no other.

use std::{panic::resume_unwind, rc::Rc, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::watch,
    task::{AbortHandle, JoinSet},
    time::sleep,
};

use super::{
    accept::{AcceptLoop, OUT_OF_DESCRIPTORS_PAUSE},
    listener::Listener,
    worker::Worker,
    worker_pool::{WorkerArgs, WorkerConfig},
};
use crate::{
    config::Stream,
    net::descriptors::BUDGET,
    proxy::{l4, shutdown::OnDrop},
};

/// The runtime's own descriptors, and one for a client that is being refused.
const OWN_DESCRIPTORS: usize = 5;

struct WorkerLoop {
    number: usize,
    worker: Rc<Worker>,
    /// The worker cannot do without these tasks, so a panic in one of them restarts the worker.
    tasks: JoinSet<()>,
    tcp: Vec<AcceptLoop>,
    udp: Vec<(Arc<Listener>, AbortHandle)>,
}

/// Runs one worker, until the proxy stops or is scaled down.
pub(super) async fn run(args: WorkerArgs) {
    let WorkerArgs { number, mut config, accept_loops, counters, shared } = args;
    let worker = Worker::new(shared, counters);
    // However this function ends, the runtime then drops the tasks that are left.
    let _abort = OnDrop(|| worker.shutdown.abort());
    let _descriptors = BUDGET.charge(OWN_DESCRIPTORS);
    let (mut tasks, connector) = (JoinSet::new(), worker.connector.clone());
    tasks.spawn_local(BUDGET.give_way(move || connector.close_oldest_idle()));
    tasks.spawn_local(worker.write_batch.clone().run());
    tasks.spawn_local(worker.connector.clone().sweep());
    let mut main =
        WorkerLoop { number, worker: worker.clone(), tasks, tcp: accept_loops, udp: Vec::new() };
    if let Some(idle_grace) = main.serve(&mut config).await {
        worker.shutdown.begin();
        tokio::select! {
            () = worker.shutdown.drain(idle_grace) => {}
            Ok(_) = config.wait_for(|config| config.is_aborted) => {}
        }
    }
    worker.write_batch.send_all();
}

impl WorkerLoop {
    /// When the proxy stops, closes the listeners and returns the grace for idle connections. Returns
    /// `None` when the worker is no longer wanted and its last connection has ended.
    async fn serve(&mut self, config: &mut watch::Receiver<WorkerConfig>) -> Option<Duration> {
        loop {
            let WorkerConfig { workers, listeners, idle_grace, .. } =
                config.borrow_and_update().clone();
            self.set_listeners(listeners).await;
            if idle_grace.is_some() {
                return idle_grace;
            }
            let is_wanted = self.number < workers;
            // The accept loops run here, in the runtime's main future, which tokio polls between
            // small batches of tasks. As tasks of their own, they would wait behind every ready
            // connection each time they yield, and a busy worker would accept many times slower.
            let mut accepting =
                FuturesUnordered::from_iter(self.tcp.iter().map(|it| it.run(&self.worker)));
            tokio::select! {
                biased;
                Some(()) = accepting.next(), if is_wanted => {}
                () = self.worker.shutdown.connections.wait(), if !is_wanted => return None,
                Ok(()) = config.changed() => {}
                Some(ended) = self.tasks.join_next() => {
                    if let Some(panic) = ended.err().and_then(|error| error.try_into_panic().ok()) {
                        resume_unwind(panic);
                    }
                }
            }
        }
    }

    async fn set_listeners(&mut self, listeners: Vec<Arc<Listener>>) {
        let is_removed =
            |listener: &Arc<Listener>| !listeners.iter().any(|it| Arc::ptr_eq(it, listener));
        for removed in self.tcp.extract_if(.., |it| is_removed(&it.listener)) {
            removed.close(&self.worker).await;
        }
        self.udp.extract_if(.., |(it, _)| is_removed(it)).for_each(|(_, task)| task.abort());
        for listener in listeners {
            let mut running =
                self.tcp.iter().map(|it| &it.listener).chain(self.udp.iter().map(|(it, _)| it));
            if running.any(|it| Arc::ptr_eq(it, &listener)) {
                continue;
            }
            match listener.udp_stream().cloned() {
                None => self.tcp.push(AcceptLoop::new(listener)),
                // One worker reads each UDP socket, so that a flow is never split between workers.
                Some(stream) if self.number == 0 => {
                    let task = self.tasks.spawn_local(run_udp(
                        self.worker.clone(),
                        listener.clone(),
                        stream,
                    ));
                    self.udp.push((listener, task));
                }
                Some(_) => {}
            }
        }
    }
}

/// Never returns.
async fn run_udp(worker: Rc<Worker>, listener: Arc<Listener>, stream: Stream) {
    let listen = async || {
        l4::udp::listen(worker.l4.clone(), listener.socket.try_clone()?, stream.clone()).await
    };
    // Starting fails only for lack of file descriptors.
    while listen().await.is_err() {
        sleep(OUT_OF_DESCRIPTORS_PAUSE).await;
    }
}

//! Starts and stops the worker threads, and restarts a worker that dies.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::{
    runtime::{Builder, LocalOptions, RuntimeMetrics},
    sync::watch,
};
use tokio_util::task::TaskTracker;

use super::{accept::AcceptLoop, listener::Listener, shared::Shared};
use crate::proxy::telemetry::WorkerCounters;

const MIN_RESTART_DELAY: Duration = Duration::from_millis(50);
const MAX_RESTART_DELAY: Duration = Duration::from_secs(5);
/// If a worker ran for this long before it died, the restart delay goes back to its minimum.
const BACKOFF_RESET_AFTER: Duration = Duration::from_secs(30);

/// What the workers should be doing. Each worker watches it for changes.
#[derive(Clone, Default)]
pub(super) struct WorkerConfig {
    /// Workers with a number below this accept connections. The others finish the connections
    /// that they have, and then exit.
    pub workers: usize,
    pub listeners: Vec<Arc<Listener>>,
    /// Set when the proxy stops. An idle connection has this long to send one last request.
    pub idle_grace: Option<Duration>,
    /// Set when the proxy no longer waits for its connections to finish.
    pub is_aborted: bool,
}

/// What a worker gets each time it starts.
pub(super) struct WorkerArgs {
    pub number: usize,
    pub config: watch::Receiver<WorkerConfig>,
    /// One for each TCP listener, already open.
    pub accept_loops: Vec<AcceptLoop>,
    pub counters: Arc<WorkerCounters>,
    pub shared: Arc<Shared>,
}

/// A worker's main function. It is a parameter so that a test can make a worker panic.
type WorkerMain = fn(WorkerArgs) -> Pin<Box<dyn Future<Output = ()>>>;

pub(super) struct WorkerPool {
    pub shared: Arc<Shared>,
    pub restarts: AtomicU64,
    main: WorkerMain,
    slots: Mutex<Vec<WorkerSlot>>,
    config: watch::Sender<WorkerConfig>,
    threads: TaskTracker,
}

/// The state of one worker number. It outlives the worker's thread, so counters never go back.
#[derive(Default)]
struct WorkerSlot {
    counters: Arc<WorkerCounters>,
    has_thread: bool,
    /// `None` unless the worker is running.
    runtime: Option<RuntimeMetrics>,
}

impl WorkerPool {
    /// The pool has no workers until [`Self::resize`].
    pub fn new(listener: Listener, shared: Arc<Shared>, main: WorkerMain) -> Arc<Self> {
        let config = WorkerConfig { listeners: vec![listener.into()], ..WorkerConfig::default() };
        Arc::new(Self {
            shared,
            restarts: AtomicU64::new(0),
            main,
            slots: Mutex::default(),
            config: watch::Sender::new(config),
            threads: TaskTracker::new(),
        })
    }

    fn slots(&self) -> MutexGuard<'_, Vec<WorkerSlot>> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counters(&self) -> Vec<Arc<WorkerCounters>> {
        self.slots().iter().map(|slot| slot.counters.clone()).collect()
    }

    pub fn tasks(&self) -> usize {
        self.slots()
            .iter()
            .flat_map(|slot| &slot.runtime)
            .map(RuntimeMetrics::num_alive_tasks)
            .sum()
    }

    /// How many workers accept connections.
    pub fn size(&self) -> usize {
        self.config.borrow().workers
    }

    pub fn listeners(&self) -> Vec<Arc<Listener>> {
        self.config.borrow().listeners.clone()
    }

    /// Replaces all listeners except the main one. A listener whose config has not changed keeps
    /// running, so it keeps its UDP flows.
    pub fn set_listeners(&self, listeners: Vec<Listener>) {
        self.update_config(|config| {
            let current = std::mem::take(&mut config.listeners);
            let reuse = |new| {
                let same = current.iter().find(|old| old.has_same_config(&new));
                same.cloned().unwrap_or_else(|| Arc::new(new))
            };
            let main = current.iter().filter(|listener| listener.is_main()).cloned();
            config.listeners = main.chain(listeners.into_iter().map(reuse)).collect();
        });
    }

    /// Returns once `size` workers can accept. If one cannot start, the size stays as it was.
    pub fn resize(self: &Arc<Self>, size: usize) -> io::Result<()> {
        let before = self.size();
        self.set_size(size);
        (0..size).try_for_each(|number| self.spawn(number)).inspect_err(|_| self.set_size(before))
    }

    fn set_size(&self, size: usize) {
        self.shared.connection_limit.set_workers(size);
        self.update_config(|config| config.workers = size);
    }

    /// Does nothing once the pool has been stopped.
    fn update_config(&self, change: impl FnOnce(&mut WorkerConfig)) {
        self.config.send_if_modified(|config| {
            config.idle_grace.is_none().then(|| change(config)).is_some()
        });
    }

    /// Each listening socket closes when the last worker has stopped accepting from it.
    pub async fn stop(&self, idle_grace: Duration) {
        self.config.send_modify(|config| {
            let (idle_grace, is_aborted) = (Some(idle_grace), config.is_aborted);
            *config = WorkerConfig { idle_grace, is_aborted, ..WorkerConfig::default() };
        });
        self.threads.close();
        self.threads.wait().await;
    }

    /// Like [`Self::stop`], but the workers drop their connections.
    pub async fn abort(&self) {
        self.config.send_modify(|config| config.is_aborted = true);
        self.stop(Duration::ZERO).await;
    }

    /// Starts the thread of worker `number`, unless it is still running.
    fn spawn(self: &Arc<Self>, number: usize) -> io::Result<()> {
        let mut slots = self.slots();
        if slots.len() == number {
            slots.push(WorkerSlot::default());
        }
        if slots[number].has_thread {
            return Ok(());
        }
        let (pool, running, (started, start_result)) =
            (self.clone(), self.threads.token(), sync_channel(1));
        thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            pool.supervise(number, started);
            drop(running);
        })?;
        slots[number].has_thread = true;
        drop(slots);
        start_result.recv().map_err(io::Error::other)?
    }

    /// Restarts the worker whenever it dies, until the pool is scaled down or stopped.
    fn supervise(&self, number: usize, started: SyncSender<io::Result<()>>) {
        let (mut started, mut delay) = (Some(started), MIN_RESTART_DELAY);
        loop {
            let began = Instant::now();
            if let Err(error) = self.run_worker(number, &mut started) {
                if let Some(started) = started {
                    self.slots()[number].has_thread = false;
                    let _ = started.send(Err(error));
                    return;
                }
                if began.elapsed() >= BACKOFF_RESET_AFTER {
                    delay = MIN_RESTART_DELAY;
                }
                tracing::error!(
                    "worker {number} has died ({error}), and starts again in {delay:?}"
                );
                self.restarts.fetch_add(1, Relaxed);
                let until = Instant::now() + delay;
                while Instant::now() < until && number < self.size() {
                    thread::sleep(MIN_RESTART_DELAY);
                }
                delay = (delay * 2).min(MAX_RESTART_DELAY);
            }
            // Decided under the lock, so that `spawn` never counts on a thread that is about to exit.
            let mut slots = self.slots();
            if number >= self.size() {
                slots[number].has_thread = false;
                return;
            }
        }
    }

    /// Runs the worker on a new runtime, until it exits or panics.
    fn run_worker(
        &self,
        number: usize,
        started: &mut Option<SyncSender<io::Result<()>>>,
    ) -> io::Result<()> {
        if self.config.borrow().idle_grace.is_some() {
            return Ok(());
        }
        let runtime =
            Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
        let counters = {
            let slot = &mut self.slots()[number];
            slot.runtime = Some(runtime.metrics());
            slot.counters.clone()
        };
        let run = async {
            let tcp =
                self.listeners().into_iter().filter(|listener| listener.udp_stream().is_none());
            let accept_loops = Vec::from_iter(tcp.map(AcceptLoop::new));
            accept_loops.iter().try_for_each(|it| it.open().map(drop))?;
            let (config, shared) = (self.config.subscribe(), self.shared.clone());
            started.take().inspect(|started| _ = started.send(Ok(())));
            (self.main)(WorkerArgs { number, config, accept_loops, counters, shared }).await;
            Ok(())
        };
        let ended = catch_unwind(AssertUnwindSafe(|| runtime.block_on(run)));
        self.slots()[number].runtime = None;
        // This closes any connections that are left.
        runtime.shutdown_background();
        ended.unwrap_or_else(|_| Err(io::Error::other("it panicked")))
    }
}

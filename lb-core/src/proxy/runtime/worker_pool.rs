//! The workers' threads: as many as are wanted, and a new start for one that dies.

use std::{
    io,
    net::TcpListener,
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

use super::{acceptor::Acceptor, listener::Entrance};
use crate::proxy::{settings::Shared, telemetry::counters::WorkerCounters};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A worker that has lasted this long starts again after the first pause.
const STEADY: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
pub(crate) struct WorkerConfig {
    /// The first so many accept. The others serve the connections that they have, and end.
    pub workers: usize,
    pub entrances: Vec<Arc<Entrance>>,
    /// Set at a stop. Idle connections have this long to send one last request.
    pub idle_grace: Option<Duration>,
}

/// What one run of a worker is given.
pub(crate) struct WorkerArgs {
    pub number: usize,
    pub acceptor: Acceptor,
    pub orders: watch::Receiver<WorkerConfig>,
    pub counters: Arc<WorkerCounters>,
    pub shared: Arc<Shared>,
}

pub(crate) type Work = fn(WorkerArgs) -> Pin<Box<dyn Future<Output = ()>>>;

pub(crate) struct WorkerPool {
    pub shared: Arc<Shared>,
    pub restarts: AtomicU64,
    work: Work,
    slots: Mutex<Slots>,
    orders: watch::Sender<WorkerConfig>,
    threads: TaskTracker,
}

struct Slots {
    /// `None` after a stop, so that the socket closes with the last worker's door.
    listener: Option<TcpListener>,
    posts: Vec<WorkerSlot>,
}

/// Its counts outlast its threads.
#[derive(Default)]
struct WorkerSlot {
    counters: Arc<WorkerCounters>,
    has_thread: bool,
    /// While a shift lasts.
    runtime: Option<RuntimeMetrics>,
}

impl WorkerPool {
    pub fn new(listener: TcpListener, shared: Arc<Shared>, work: Work) -> Arc<Self> {
        Arc::new(Self {
            shared,
            restarts: AtomicU64::new(0),
            work,
            slots: Mutex::new(Slots { listener: Some(listener), posts: Vec::new() }),
            orders: watch::Sender::default(),
            threads: TaskTracker::new(),
        })
    }

    fn slots(&self) -> MutexGuard<'_, Slots> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counters(&self) -> Vec<Arc<WorkerCounters>> {
        self.slots().posts.iter().map(|post| post.counters.clone()).collect()
    }

    pub fn tasks(&self) -> usize {
        let slots = self.slots();
        slots.posts.iter().flat_map(|post| &post.runtime).map(RuntimeMetrics::num_alive_tasks).sum()
    }

    pub fn wanted(&self) -> usize {
        self.orders.borrow().workers
    }

    pub fn entrances(&self) -> Vec<Arc<Entrance>> {
        self.orders.borrow().entrances.clone()
    }

    /// One that is as it was goes on undisturbed, and so keeps its flows.
    pub fn set_entrances(&self, entrances: Vec<Entrance>) {
        self.amend(|orders| {
            let kept = |new| {
                orders
                    .entrances
                    .iter()
                    .find(|old| old.is_like(&new))
                    .cloned()
                    .unwrap_or_else(|| Arc::new(new))
            };
            orders.entrances = entrances.into_iter().map(kept).collect();
        });
    }

    /// Returns once that many are accepting. If one cannot start, the number stays as it was.
    pub fn resize(self: &Arc<Self>, wanted: usize) -> io::Result<()> {
        let before = self.wanted();
        self.want(wanted);
        (0..wanted).try_for_each(|number| self.fill(number)).inspect_err(|_| self.want(before))
    }

    fn want(&self, wanted: usize) {
        self.shared.connection_limit.share_among(wanted);
        self.amend(|orders| orders.workers = wanted);
    }

    /// A stop is final.
    fn amend(&self, change: impl FnOnce(&mut WorkerConfig)) {
        self.orders.send_if_modified(|orders| {
            orders.idle_grace.is_none().then(|| change(orders)).is_some()
        });
    }

    pub async fn stop(&self, idle_grace: Duration) {
        self.orders
            .send_replace(WorkerConfig { idle_grace: Some(idle_grace), ..WorkerConfig::default() });
        self.slots().listener = None;
        self.threads.close();
        self.threads.wait().await;
    }

    fn fill(self: &Arc<Self>, number: usize) -> io::Result<()> {
        let mut slots = self.slots();
        if slots.posts.len() == number {
            slots.posts.push(WorkerSlot::default());
        }
        if slots.posts[number].has_thread {
            return Ok(());
        }
        let (workers, running, (started, start)) =
            (self.clone(), self.threads.token(), sync_channel(1));
        thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            workers.hold_post(number, started);
            drop(running);
        })?;
        slots.posts[number].has_thread = true;
        drop(slots);
        start.recv().map_err(io::Error::other)?
    }

    /// Works shifts until the post is wanted no more.
    fn hold_post(&self, number: usize, started: SyncSender<io::Result<()>>) {
        let (mut started, mut pause) = (Some(started), FIRST_PAUSE);
        loop {
            let began = Instant::now();
            if let Err(error) = self.work_shift(number, &mut started) {
                if let Some(started) = started {
                    self.slots().posts[number].has_thread = false;
                    let _ = started.send(Err(error));
                    return;
                }
                if began.elapsed() >= STEADY {
                    pause = FIRST_PAUSE;
                }
                tracing::error!(
                    "worker {number} has died ({error}), and starts again in {pause:?}"
                );
                self.restarts.fetch_add(1, Relaxed);
                let until = Instant::now() + pause;
                while Instant::now() < until && number < self.wanted() {
                    thread::sleep(FIRST_PAUSE);
                }
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
            // Under the lock, so that a resize finds either a thread that will stay, or none.
            let mut slots = self.slots();
            if number >= self.wanted() {
                slots.posts[number].has_thread = false;
                return;
            }
        }
    }

    fn work_shift(
        &self,
        number: usize,
        started: &mut Option<SyncSender<io::Result<()>>>,
    ) -> io::Result<()> {
        let slots = self.slots();
        let Some(listener) = slots.listener.as_ref().map(TcpListener::try_clone).transpose()?
        else {
            return Ok(());
        };
        let counters = slots.posts[number].counters.clone();
        drop(slots);
        let runtime =
            Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
        self.slots().posts[number].runtime = Some(runtime.metrics());
        let shift = async {
            let (orders, shared) = (self.orders.subscribe(), self.shared.clone());
            let shift =
                WorkerArgs { number, acceptor: Acceptor::new(listener)?, orders, counters, shared };
            started.take().inspect(|started| _ = started.send(Ok(())));
            (self.work)(shift).await;
            Ok(())
        };
        let ended = catch_unwind(AssertUnwindSafe(|| runtime.block_on(shift)));
        self.slots().posts[number].runtime = None;
        // This closes whatever connections are left.
        runtime.shutdown_background();
        ended.unwrap_or_else(|_| Err(io::Error::other("it panicked")))
    }
}

//! One run of a standalone balancer: the real state and probe loops, with the world in place of I/O.

use std::{
    cell::{Cell, RefCell},
    future::pending,
    rc::Rc,
    time::Duration,
};

use rand::{SeedableRng, rngs::SmallRng};
use tokio::{
    sync::{Mutex, oneshot},
    task::spawn_local,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::world::{Mode, Seen, World};
use crate::{
    health::{ProbeResult, Schedule, probe_loop},
    model::EventKind,
    registry::{
        ProbeTarget, RegistryError,
        clock::Now,
        commands::{Batch, Command},
        commit::Standalone,
        state::State,
        tests::Harness,
    },
    store::CookieKey,
    upstream::{Snapshot, stall_clock::TICK_INTERVAL},
};

/// Evictions come sooner than by default, so that a short history has many.
const POOL: &str = "{strategy: round-robin, slow_start: off, \
                    health: {backoff: {initial: 500ms, max: 4s}, evict_after: 4}}";
/// Probes go on while a commit takes this long.
const COMMIT_TIME: Duration = Duration::from_millis(30);

pub struct Balancer {
    world: Rc<RefCell<World>>,
    pub state: RefCell<State>,
    pub snapshot: RefCell<Snapshot>,
    writer: Mutex<()>,
    logged_event: Cell<u64>,
    next_seed: Cell<u64>,
    started: Instant,
    crashed: CancellationToken,
}

impl Balancer {
    pub fn start(world: &Rc<RefCell<World>>, seed: u64) -> Rc<Self> {
        let config = Harness::config(&format!("pools: {{shop: {POOL}, blog: {POOL}}}"));
        let (stored, now) = (world.borrow().load(), world.borrow().now());
        let balancer = Rc::new(Self {
            world: world.clone(),
            state: State::new(stored, &config, &CookieKey([7; 32]), now).into(),
            snapshot: RefCell::default(),
            writer: Mutex::default(),
            logged_event: Cell::new(0),
            next_seed: Cell::new(seed),
            started: now.instant,
            crashed: CancellationToken::new(),
        });
        balancer.change(|_, _| {});
        balancer.spawn(balancer.clone().sweep());
        balancer
    }

    /// Ends every task at once. What has not been saved is lost.
    pub fn crash(&self) {
        self.crashed.cancel();
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let crashed = self.crashed.clone();
        spawn_local(async move {
            tokio::select! {
                biased;
                () = crashed.cancelled() => {}
                () = task => {}
            }
        });
    }

    fn change<T>(self: &Rc<Self>, change: impl FnOnce(&mut State, Now) -> T) -> T {
        let (mut state, now) = (self.state.borrow_mut(), self.world.borrow().now());
        let result = change(&mut state, now);
        state.snapshot(now).map(|snapshot| self.snapshot.replace(snapshot));
        for target in state.take_probe_targets() {
            self.spawn(self.clone().watch(target));
        }
        let mut lines = Vec::new();
        for event in state.events.after(self.logged_event.replace(state.events.latest())) {
            if let EventKind::StateChanged { server, to, reason, .. } = event.kind {
                lines.push(format!("    {server} is {to}: {reason}"));
            }
        }
        // Leases that lapse together do so in the order of a hash map.
        lines.sort();
        lines.into_iter().for_each(|line| self.world.borrow_mut().log(line));
        result
    }

    async fn sweep(self: Rc<Self>) {
        loop {
            let needs_commit = self.change(Standalone::sweep);
            if needs_commit && self.writer.try_lock().is_ok() {
                let balancer = self.clone();
                self.spawn(async move { _ = balancer.commit(None).await });
            }
            sleep(TICK_INTERVAL).await;
        }
    }

    pub async fn submit(self: &Rc<Self>, command: Command) -> Result<(), RegistryError> {
        match self.change(|state, now| Standalone::apply_in_memory(state, &command, now)) {
            Some(_) => Ok(()),
            None => self.commit(Some(command)).await,
        }
    }

    async fn commit(self: &Rc<Self>, command: Option<Command>) -> Result<(), RegistryError> {
        let _writer = self.writer.lock().await;
        let commands = Vec::from_iter(command.map(|command| (command, oneshot::channel().0)));
        let batch = self.change(|state, now| Batch::stage(state, commands, now));
        sleep(COMMIT_TIME).await;
        let written = self.world.borrow_mut().commit(&batch.writes);
        let mut responses = self.change(|state, now| match &written {
            Ok(()) => batch.apply(state, now),
            Err(error) => batch.undo(state, error, now),
        });
        responses.pop().map_or(Ok(()), |(_, result)| result.map(drop))
    }

    async fn watch(self: Rc<Self>, target: ProbeTarget) {
        let schedule = Schedule { first_probe: Instant::now(), first_tick: self.started };
        let rng = SmallRng::seed_from_u64(self.next_seed.replace(self.next_seed.get() + 1));
        let report = |report| self.change(|state, now| state.report_probe(&target, report, now));
        tokio::select! {
            biased;
            () = target.ended.cancelled() => {}
            () = probe_loop(&target, schedule, || self.probe(&target), report, rng) => {}
        }
    }

    async fn probe(&self, target: &ProbeTarget) -> ProbeResult {
        let mode = || self.world.borrow().mode_at(target.backend.url().port());
        if mode() == Mode::Stalled {
            let limit = target.policy.load().timeout;
            target.backend.stall_clock().timeout(limit, pending::<()>()).await;
        }
        let (seen, result) = match mode() {
            Mode::Up => (Seen::Pass, ProbeResult::Pass),
            Mode::Stalled => (Seen::Timeout, ProbeResult::TimedOut("no answer".into())),
            Mode::Failing => (Seen::Failure, ProbeResult::Fail("status 500".into())),
            Mode::Dead => (Seen::Failure, ProbeResult::Fail("connection refused".into())),
        };
        self.world.borrow_mut().see(target.backend.id(), seen);
        result
    }
}

//! Tests of the registry's rules on its state alone, with a clock that the test controls.

mod address_reuse;
mod cluster;
mod lifecycle;
mod limits;
mod picking;
mod restart;
mod room;
mod settings;
mod simulation;
mod sticky;

use std::time::Duration;

use serde_json::{Value, from_value, json};
use tokio::{sync::oneshot, time::Instant};

use super::{
    HealthStatus, PoolChange, ProbeTarget, RegistryError, Report,
    clock::Now,
    commands::{Batch, Command, Outcome},
    commit::Standalone,
    state::{State, reconcile},
};
use crate::{
    config::{BalancerConfig, Fields, PoolEdits, RouteRequest},
    model::{
        PoolName, Registration, RegistrationInput, ServerId, ServerState, ServerState::*,
        ServerView, Source, StrategyName, Timestamp,
    },
    store::{Contents, CookieKey, ServerRecord, StoreError, Write},
    upstream::{InFlight, PickRequest, Pool, Snapshot, Unavailable},
};

const HOUR: Duration = Duration::from_secs(3600);

struct Harness {
    state: State,
    now: Now,
    snapshot: Snapshot,
    sweep: fn(&mut State, Now) -> bool,
}

fn id(text: &str) -> ServerId {
    text.parse().unwrap()
}

fn registration(body: Value) -> Registration {
    from_value::<RegistrationInput>(body).unwrap().resolve([127, 0, 0, 1].into()).unwrap()
}

fn register(body: Value) -> Command {
    Command::Register(Box::new(registration(body)))
}

fn edit(server: &str, patch: Value) -> Command {
    Command::Edit(id(server), from_value(patch).unwrap())
}

impl Harness {
    fn new() -> Self {
        Self::configured("")
    }

    fn config(yaml: &str) -> BalancerConfig {
        BalancerConfig::parse(yaml.as_bytes()).unwrap()
    }

    fn configured(yaml: &str) -> Self {
        let config = Self::config(yaml);
        let state = State::new(Contents::default(), &config, &CookieKey([7; 32]), Now::read());
        // A pool's clock starts when the pool is created, and must not be ahead of this one.
        let now = Now::read();
        Self { state, now, snapshot: Snapshot::default(), sweep: Standalone::sweep }
    }

    /// A pool of healthy servers. Each server's host is the same as its id.
    fn with_healthy(ids: &[&str]) -> Self {
        Self::new().and_healthy(ids)
    }

    fn and_healthy(mut self, ids: &[&str]) -> Self {
        for server in ids {
            self.run([register(json!({"id": server, "url": server}))]);
            self.probe(server, HealthStatus::Healthy);
        }
        self
    }

    fn stage(&mut self, commands: impl IntoIterator<Item = Command>) -> Batch {
        let commands = commands.into_iter().map(|command| (command, oneshot::channel().0));
        Batch::stage(&mut self.state, commands.collect(), self.now)
    }

    fn run(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
    ) -> Vec<Result<Outcome, RegistryError>> {
        let responses = self.stage(commands).apply(&mut self.state, self.now);
        self.publish();
        responses.into_iter().map(|(_, result)| result).collect()
    }

    fn renew(&mut self, registration: &Registration) -> Option<ServerView> {
        let known = self.state.unchanged_by(registration)?;
        self.state.renew(&known.id, self.now)
    }

    fn publish(&mut self) {
        if let Some(snapshot) = self.state.snapshot(self.now) {
            self.snapshot = snapshot;
        }
    }

    fn edit_pool(&mut self, patch: Value) -> Result<(), RegistryError> {
        let change = PoolChange::Patch(from_value(patch).unwrap());
        self.run([Command::Pool(PoolName::default(), change)]).remove(0).map(drop)
    }

    fn probe_target(&mut self, server: &str) -> Option<ProbeTarget> {
        self.state.take_probe_targets();
        self.state.entries[&id(server)].probe_target.clone()
    }

    fn probe(&mut self, server: &str, status: HealthStatus) {
        let probe_target = self.probe_target(server).unwrap();
        self.report(&probe_target, status);
    }

    fn report(&mut self, probe_target: &ProbeTarget, status: HealthStatus) {
        let report = Report {
            condition: status,
            reason: Some("probed".into()),
            failures: 0,
            failures_left: None,
            passes_left: None,
            next_probe: HOUR,
        };
        self.state.report_probe(probe_target, report, self.now);
        self.publish();
    }

    fn wait(&mut self, time: Duration) {
        self.now = Now { wall: self.now.wall.plus(time), instant: self.now.instant + time };
        // The sweeps in between are skipped, and must not be taken for a stall.
        self.state.pools.stall_clock.tick(self.now.instant);
        (self.sweep)(&mut self.state, self.now);
        self.run([]);
    }

    fn state_of(&self, server: &str) -> Option<ServerState> {
        self.state.server(&id(server), self.now).map(|view| view.state)
    }

    fn server(&self, server: &str) -> ServerView {
        self.state.server(&id(server), self.now).unwrap()
    }

    fn pool(&self) -> &Pool {
        let (method, headers, client) = (&Default::default(), &Default::default(), [0; 4].into());
        let request = RouteRequest { method, path: "/", headers, upgrade: None, client };
        self.snapshot.match_route(&request, self.now.instant).unwrap().pool
    }

    fn pick(&self) -> Option<InFlight> {
        self.pool().pick(PickRequest::default(), self.now.instant).ok()
    }

    fn pick_error(&self) -> Option<Unavailable> {
        self.pool().pick(PickRequest::default(), self.now.instant).err()
    }

    fn picks(&self, count: usize) -> String {
        (0..count).filter_map(|_| self.pick()).map(|pick| pick.backend().id().to_string()).collect()
    }
}

//! Makes one random history, and keeps the record of what the balancer has acknowledged.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::json;
use tokio::time::{Instant, advance, sleep};

use super::{
    balancer::Balancer,
    world::{Mode, POOLS, PORTS, Process, Seen, World},
};
use crate::{
    model::{ServerId, ServerState},
    registry::{
        RegistryError,
        commands::Command,
        tests::{edit, id},
    },
};

const ACTIONS: usize = 50;
/// Each pool gets one request in each round.
const ROUND_INTERVAL: Duration = Duration::from_millis(500);
const ROUNDS_PER_RENEWAL: u64 = 4;
/// Within this time of a server's registration, a new one at its address may be the same server.
const JOINT_REGISTRATION_WINDOW: Duration = Duration::from_secs(10);

/// What the balancer has acknowledged about one server.
#[derive(Clone, Copy, Debug)]
pub struct Acknowledged {
    pub weight: u16,
    pub is_drained: bool,
    pub registered_at: Instant,
}

pub struct Scenario {
    pub rng: SmallRng,
    pub world: Rc<RefCell<World>>,
    pub balancer: Rc<Balancer>,
    pub acknowledged: BTreeMap<ServerId, Acknowledged>,
    /// The pools that have had a working server, and nothing but stalls since.
    pub only_stalled: BTreeSet<&'static str>,
    /// For each pool, how many rounds in a row its request has found no healthy server.
    pub starved_rounds: BTreeMap<&'static str, u32>,
    rounds: u64,
    processes_started: u32,
}

impl Scenario {
    pub async fn run(seed: u64) -> Vec<String> {
        let (mut rng, world) = (SmallRng::seed_from_u64(seed), Rc::new(RefCell::new(World::new())));
        let balancer = Balancer::start(&world, rng.random::<u32>().into());
        let (acknowledged, only_stalled, starved_rounds) = Default::default();
        let mut scenario = Self {
            rng,
            world,
            balancer,
            acknowledged,
            only_stalled,
            starved_rounds,
            rounds: 0,
            processes_started: 0,
        };
        for _ in 0..ACTIONS {
            scenario.act().await;
            let most = if scenario.rng.random_ratio(1, 8) { 40 } else { 4 };
            for _ in 0..scenario.rng.random_range(0..most) {
                scenario.round().await;
            }
        }
        scenario.restart_balancer();
        scenario.check_state();
        scenario.world.borrow().history.clone()
    }

    pub fn log(&self, line: impl std::fmt::Display) {
        self.world.borrow_mut().log(line);
    }

    async fn round(&mut self) {
        sleep(ROUND_INTERVAL).await;
        self.rounds += 1;
        let processes = Vec::from_iter(self.world.borrow().processes.values().cloned());
        for process in processes {
            let renews = process.has_lease && process.is_registered && process.mode != Mode::Dead;
            if renews && self.rounds.is_multiple_of(ROUNDS_PER_RENEWAL) {
                self.register(&process).await;
            }
        }
        self.world.borrow_mut().processes.values_mut().for_each(|it| it.steady_rounds += 1);
        self.check_state();
        POOLS.into_iter().for_each(|pool| self.send_request(pool));
    }

    async fn act(&mut self) {
        let port = self.rng.random_range(PORTS);
        let process = self.world.borrow().processes.get(&port).cloned();
        match (self.rng.random_range(0..20), process) {
            (0, _) => self.restart_balancer(),
            (1, _) => {
                let length = Duration::from_secs(self.rng.random_range(1..30));
                self.log(format!("the balancer stalls for {length:?}"));
                advance(length).await;
            }
            (2 | 3, _) => {
                let is_failing = self.rng.random();
                self.log(format!("the store fails: {is_failing}"));
                self.world.borrow_mut().is_database_failing = is_failing;
            }
            (4, Some(process)) => self.set_pool_mode(process.pool, Mode::Up, Mode::Stalled),
            (5, Some(process)) => self.set_pool_mode(process.pool, Mode::Stalled, Mode::Up),
            (6..=8, Some(process)) => self.operate(&process).await,
            (_, Some(process)) if process.mode != Mode::Dead => {
                let modes =
                    [Mode::Up, Mode::Up, Mode::Stalled, Mode::Failing, Mode::Dead, Mode::Dead];
                let mode = modes[self.rng.random_range(0..modes.len())];
                self.set_mode(&process, mode);
            }
            (9..=11, Some(process)) => {
                let must_register = process.has_lease || self.rng.random();
                if !must_register || self.register(&process).await {
                    self.set_mode(&process, Mode::Up);
                }
            }
            _ => self.start_new_process(port).await,
        }
    }

    fn set_mode(&mut self, process: &Process, mode: Mode) {
        self.log(format!("{} turns {mode:?}", process.id));
        if [process.mode, mode].iter().any(|mode| matches!(mode, Mode::Failing | Mode::Dead)) {
            self.only_stalled.remove(process.pool);
        }
        self.world.borrow_mut().change(process.port, |process| process.mode = mode);
    }

    fn set_pool_mode(&mut self, pool: &str, from: Mode, to: Mode) {
        let processes = Vec::from_iter(self.world.borrow().processes.values().cloned());
        for process in processes.iter().filter(|it| (it.pool, it.mode) == (pool, from)) {
            self.set_mode(process, to);
        }
    }

    fn restart_balancer(&mut self) {
        self.log("the balancer crashes and starts again");
        self.balancer.crash();
        self.only_stalled.clear();
        let ports = Vec::from_iter(self.world.borrow().processes.keys().copied());
        ports.into_iter().for_each(|port| self.world.borrow_mut().change(port, |_| {}));
        self.world.borrow_mut().seen.clear();
        self.balancer = Balancer::start(&self.world, self.rng.random::<u32>().into());
    }

    /// A new process takes a port only once the balancer could know that its last one has died.
    /// Before that, nothing tells the new process from one live server in two pools.
    async fn start_new_process(&mut self, port: u16) {
        let is_known_dead = |old: &Process| {
            let (state, world) = (self.balancer.state.borrow(), self.world.borrow());
            let is_quiet =
                |it: &Acknowledged| it.registered_at.elapsed() > JOINT_REGISTRATION_WINDOW;
            let has_failed = world.seen.get(&old.id) == Some(&Seen::Failure)
                && self.acknowledged.get(&old.id).is_some_and(is_quiet);
            has_failed || state.entries.get(&old.id).is_none_or(|entry| !entry.needs_probes())
        };
        if !self.world.borrow().processes.get(&port).is_none_or(is_known_dead) {
            return;
        }
        self.processes_started += 1;
        let pool = POOLS[self.rng.random_range(0..POOLS.len())];
        let process = Process {
            id: id(&format!("{pool}-{}", self.processes_started)),
            pool,
            port,
            has_lease: self.rng.random(),
            mode: Mode::Dead,
            is_registered: false,
            changed_at: self.world.borrow().now().wall,
            steady_rounds: 0,
        };
        let old = self.world.borrow_mut().processes.insert(port, process.clone());
        self.log(format!(
            "{} wants port {port}; it has a lease: {}",
            process.id, process.has_lease
        ));
        if self.register(&process).await {
            self.set_mode(&process, Mode::Up);
        } else {
            let mut world = self.world.borrow_mut();
            world.processes.remove(&port);
            world.processes.extend(old.map(|old| (port, old)));
        }
    }

    async fn submit(&self, what: &str, command: Command) -> bool {
        let result = self.balancer.submit(command).await;
        match (&result, self.world.borrow().is_database_failing) {
            (Err(RegistryError::Store(_)), false) => panic!("{what} failed on a working store"),
            (Err(RegistryError::Store(_) | RegistryError::NoSuchServer(_)) | Ok(()), _) => {}
            (Err(error), _) => panic!("{what} failed: {error}"),
        }
        if let Err(RegistryError::Store(_)) = result {
            self.log(format!("{what} is refused by the store"));
        }
        result.is_ok()
    }

    async fn register(&mut self, process: &Process) -> bool {
        let Process { id, port, .. } = process;
        let before = self.balancer.state.borrow().entries.get(id).map(|entry| entry.state());
        let command = Command::Register(Box::new(process.registration()));
        let is_accepted = self.submit(&format!("the registration of {id}"), command).await;
        self.check_registration(process, is_accepted);
        if !is_accepted {
            return false;
        }
        let registered_at = Instant::now();
        let new = Acknowledged { weight: 1, is_drained: false, registered_at };
        self.acknowledged.entry(id.clone()).or_insert(new).registered_at = registered_at;
        if !process.is_registered || before == Some(ServerState::Evicted) {
            let is_failing = self.world.borrow().is_database_failing;
            let note = if is_failing { ", accepted while the store fails" } else { "" };
            self.log(format!("{id} has registered{note}"));
            self.only_stalled.remove(process.pool);
            self.world.borrow_mut().seen.remove(id);
            self.world.borrow_mut().change(*port, |process| process.is_registered = true);
        }
        true
    }

    /// An operator edits or removes the server, or it leaves or registers by itself.
    async fn operate(&mut self, process: &Process) {
        let (id, name) = (&process.id, process.id.as_str());
        let (weight, choice) = (self.rng.random_range(0..4), self.rng.random_range(0..7));
        let (what, command) = match choice {
            0 => (format!("weight {weight}"), edit(name, json!({"weight": weight}))),
            1 => ("drain".to_owned(), edit(name, json!({"drain": true}))),
            2 | 3 => ("enable".to_owned(), edit(name, json!({"drain": false}))),
            4 => ("remove".to_owned(), Command::Remove(id.clone())),
            5 if !self.acknowledged.contains_key(id) => return,
            5 => ("leave".to_owned(), Command::Leave(id.clone())),
            _ if process.mode == Mode::Dead => return,
            _ => {
                self.register(process).await;
                return;
            }
        };
        self.log(format!("{id}: {what}"));
        if !self.submit(&what, command).await {
            return;
        }
        self.only_stalled.remove(process.pool);
        let mut is_registered = process.is_registered;
        let known = self.acknowledged.get_mut(id).expect("an unknown server was changed");
        match choice {
            0 => known.weight = weight,
            1 => known.is_drained = true,
            2 | 3 => {
                (known.is_drained, known.registered_at) = (false, Instant::now());
                self.world.borrow_mut().seen.remove(id);
            }
            4 => (_, is_registered) = (self.acknowledged.remove(id), false),
            _ => is_registered = false,
        }
        self.world
            .borrow_mut()
            .change(process.port, |process| process.is_registered = is_registered);
    }
}

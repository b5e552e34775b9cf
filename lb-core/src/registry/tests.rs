//! The registry's rules, on its state alone and with the clock in the test's hands.

use std::time::Duration;

use serde_json::{Value, from_value, json};

use super::{batch::Batch, reconcile::reconcile, *};
use crate::{
    model::{RegistrationInput, ServerState, ServerState::*, StrategyName},
    store::{Contents, PoolRecord, ServerRecord, Write},
};

const HOUR: Duration = Duration::from_secs(3600);

struct Bench {
    state: State,
    now: Now,
    snapshot: Snapshot,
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

impl Bench {
    fn new() -> Self {
        let now = Now::read();
        let state = State::new(Contents::default(), &Config::default(), now);
        Self { state, now, snapshot: Snapshot::default() }
    }

    /// A pool of healthy servers, each at the host that its id names.
    fn with_healthy(ids: &[&str]) -> Self {
        let mut bench = Self::new();
        for server in ids {
            bench.run([register(json!({"id": server, "url": server}))]);
            bench.probe(server, Condition::Healthy);
        }
        bench
    }

    fn stage(&mut self, commands: impl IntoIterator<Item = Command>) -> Batch {
        let commands = commands.into_iter().map(|command| (command, oneshot::channel().0));
        Batch::stage(&mut self.state, commands.collect(), self.now)
    }

    fn run(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
    ) -> Vec<Result<Done, RegistryError>> {
        let answers = self.stage(commands).apply(&mut self.state, self.now);
        if let Some(snapshot) = self.state.snapshot() {
            self.snapshot = snapshot;
        }
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    fn watch(&mut self, server: &str) -> Option<Watch> {
        self.state.take_watches();
        self.state.entries[&id(server)].watch.clone()
    }

    fn probe(&mut self, server: &str, condition: Condition) {
        let watch = self.watch(server).unwrap();
        self.report(&watch, condition);
    }

    fn report(&mut self, watch: &Watch, condition: Condition) {
        let report = Report {
            condition,
            reason: Some("probed".into()),
            failures: 0,
            failures_left: None,
            passes_left: None,
            next_probe: HOUR,
        };
        self.state.report(watch, report, self.now);
    }

    fn wait(&mut self, time: Duration) {
        self.now = Now { wall: self.now.wall.plus(time), instant: self.now.instant + time };
        self.state.lapse_leases(self.now);
        self.run([]);
    }

    fn state_of(&self, server: &str) -> Option<ServerState> {
        self.state.server(&id(server)).map(|view| view.state)
    }

    fn pick(&self) -> Option<InFlight> {
        self.snapshot.route("", "/")?.pick(&[])
    }

    fn picks(&self, count: usize) -> String {
        (0..count).filter_map(|_| self.pick()).map(|pick| pick.backend().id().to_string()).collect()
    }
}

#[test]
fn two_registrations_of_one_address_in_a_batch_make_one_server() {
    let mut bench = Bench::new();
    let answers = bench.run([register(json!({"url": "a:1"})), register(json!({"url": "A:1/"}))]);
    let created: Vec<_> = answers.into_iter().map(|answer| answer.unwrap().created).collect();
    assert_eq!(created, [true, false]);
    assert_eq!(bench.state.servers().len(), 1);
}

#[test]
fn a_failed_write_changes_nothing() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    let before = bench.state.servers();
    let batch = bench.stage([
        register(json!({"url": "c"})),
        edit("a", json!({"weight": 9})),
        Command::Remove(id("a")),
    ]);
    let answers = batch.undo(&mut bench.state, &StoreError::InUse { path: "x".into() });
    assert!(answers.iter().all(|(_, answer)| matches!(answer, Err(RegistryError::Store(_)))));
    assert_eq!(bench.state.servers(), before);
    assert!(bench.run([register(json!({"url": "c"}))]).remove(0).unwrap().created);
    assert!(bench.state.renew(&registration(json!({"id": "a", "url": "a"})), bench.now).is_some());
}

#[test]
fn a_server_that_moves_is_probed_afresh_and_its_old_probe_is_ignored() {
    let mut bench = Bench::with_healthy(&["a"]);
    let old_watch = bench.watch("a").unwrap();
    bench.run([register(json!({"id": "a", "url": "elsewhere"}))]);
    bench.report(&old_watch, Condition::Healthy);
    assert_eq!((bench.state_of("a"), bench.picks(1)), (Some(Pending), String::new()));
}

#[test]
fn registering_again_keeps_an_operators_edits() {
    let mut bench = Bench::with_healthy(&["a"]);
    bench.run([edit("a", json!({"weight": 7, "drain": true}))]);
    bench.run([register(json!({"id": "a", "url": "a", "weight": 2}))]);
    let view = bench.state.server(&id("a")).unwrap();
    assert_eq!((view.weight, view.state), (7.into(), Draining));
    assert!(bench.watch("a").is_none());

    bench.run([edit("a", json!({"weight": null, "drain": false}))]);
    let view = bench.state.server(&id("a")).unwrap();
    assert_eq!((view.weight, view.state, view.edited.len()), (2.into(), Pending, 0));
}

#[test]
fn a_lease_lapses_unless_it_is_renewed() {
    let mut bench = Bench::new();
    let body = json!({"id": "a", "url": "a", "ttl": "2h"});
    bench.run([register(body.clone())]);
    bench.probe("a", Condition::Healthy);
    for _ in 0..3 {
        bench.wait(HOUR);
        bench.state.renew(&registration(body.clone()), bench.now).unwrap();
    }
    assert_eq!(bench.state_of("a"), Some(Healthy));
    bench.wait(2 * HOUR);
    assert_eq!(bench.state_of("a"), Some(Evicted));
    assert!(bench.watch("a").is_none(), "a lapsed server must not rejoin by a probe");
    bench.run([register(body)]);
    assert_eq!(bench.state_of("a"), Some(Pending));
}

#[test]
fn an_evicted_server_is_listed_for_a_day() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.probe("a", Condition::Evicted);
    bench.wait(23 * HOUR);
    assert_eq!(bench.state_of("a"), Some(Evicted));
    bench.wait(HOUR);
    assert_eq!((bench.state_of("a"), bench.state_of("b")), (None, Some(Healthy)));
}

#[test]
fn only_servers_evicted_in_an_outage_are_still_probed() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.probe("a", Condition::Unhealthy);
    bench.probe("a", Condition::Evicted);
    bench.probe("b", Condition::Unhealthy);
    bench.probe("b", Condition::Evicted);
    assert!(bench.watch("a").is_none());
    bench.probe("b", Condition::Healthy);
    assert_eq!(bench.picks(2), "bb");
}

#[test]
fn backups_serve_only_when_no_other_server_can() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"max_connections": 1})), edit("b", json!({"backup": true}))]);
    assert_eq!(bench.picks(3), "aaa");
    let held = bench.pick().unwrap();
    assert_eq!(bench.picks(2), "bb");
    held.backend().trip("connection refused".into());
    drop(held);
    assert_eq!(bench.picks(2), "bb");
}

#[test]
fn shares_hold_when_many_threads_pick_at_once() {
    let mut bench = Bench::with_healthy(&["a", "b"]);
    bench.run([edit("a", json!({"weight": 3}))]);
    let snapshot = &bench.snapshot;
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                (0..20_000).for_each(|_| drop(snapshot.route("", "/").unwrap().pick(&[]).unwrap()));
            });
        }
    });
    let light = bench.state.server(&id("b")).unwrap();
    assert!(light.requests.abs_diff(20_000) <= 32, "{}", light.requests);
    assert_eq!(light.in_flight, 0);
}

#[test]
fn pools_are_bounded_and_go_with_their_last_server() {
    let mut bench = Bench::new();
    let join =
        |n: usize| register(json!({"id": format!("s{n}"), "url": "a", "pool": format!("p{n}")}));
    let limit = crate::config::MAX_POOLS;
    bench.run((0..limit).map(join));
    assert_eq!(bench.run([join(limit)]).remove(0).err(), Some(RegistryError::TooManyPools));
    bench.run([Command::Remove(id("s0"))]);
    assert!(bench.state.pools().iter().all(|pool| pool.name.as_str() != "p0"));
    assert!(bench.run([join(limit)]).remove(0).is_ok());
}

/// The servers that a start with `yaml` writes, and the ids that it deletes.
fn restart(stored: &[ServerRecord], yaml: &str) -> (Vec<ServerRecord>, Vec<String>) {
    let servers = stored.iter().map(|record| (record.clone(), None)).collect();
    let config = Config::parse(yaml.as_bytes()).unwrap();
    let (mut put, mut deleted) = (Vec::new(), Vec::new());
    for write in reconcile(&Contents { servers, pools: vec![] }, &config, Timestamp::default()) {
        match write {
            Write::PutServer(record) => put.push((*record).clone()),
            Write::DeleteServer(id) => deleted.push(id.to_string()),
            _ => {}
        }
    }
    (put, deleted)
}

#[test]
fn an_edit_holds_until_the_files_value_for_that_field_changes() {
    let file =
        |weight: u16| format!("pools: {{default: {{servers: [{{url: a, weight: {weight}}}]}}}}");
    let (mut stored, _) = restart(&[], &file(1));
    stored[0].edits.weight = Some(9.into());
    stored[0].edits.drain = Some(true);
    assert_eq!(restart(&stored, &file(1)), (vec![], vec![]));

    let (changed, _) = restart(&stored, &file(2));
    assert_eq!((changed[0].weight(), changed[0].is_drained()), (2.into(), true));
    assert_eq!(restart(&stored, ""), (vec![], vec!["a-80".to_owned()]));
}

#[test]
fn a_strategy_edit_holds_until_the_files_strategy_changes() {
    let edited_strategy = Some(StrategyName::RoundRobin);
    let pool = PoolRecord { name: PoolName::default(), strategy: None, edited_strategy };
    let stored = Contents { servers: vec![], pools: vec![pool] };
    let writes = |yaml: &str| {
        reconcile(&stored, &Config::parse(yaml.as_bytes()).unwrap(), Timestamp::default())
    };
    assert!(writes("pools: {default: {health: tcp}}").is_empty());
    assert!(matches!(writes("pools: {default: {strategy: swrr}}")[..], [Write::DeletePool(_)]));
}

fn docs_library_md_10() { let _ = || {
use lb_core::{balance::{Pool, Server}, model::StrategyName};

let replicas = Pool::new(StrategyName::WeightedLeastConnections, [
    Server::new("big", "10.0.0.1:5432").weight(3.into()),
    Server::new("small", "10.0.0.2:5432"),
]);
let lease = replicas.pick().unwrap(); // in flight until it is dropped
assert_eq!(*lease.value(), "10.0.0.1:5432");
};}

fn docs_library_md_49() { let _ = || {
use lb_core::{
    balance::{self, Strategy, Turn},
    config::Config, health, net::Resolver, proxy::Proxy, registry::Registry, store::Store,
};

/// Fills the first server before it uses the next.
#[derive(Clone)]
struct First;

impl Strategy for First {
    fn pick(&mut self, turn: &mut Turn<'_>) -> Option<usize> {
        (0..turn.members().len()).find(|&index| turn.is_eligible(index))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    balance::register("first", |_members| First)?;
    let config = Config::parse(b"pools: {default: {strategy: first}}")?; // and its `servers`
    let registry = Registry::start(Store::in_memory().await?, &config).await?;
    tokio::spawn(health::watch_servers(registry.clone(), Resolver::default()));
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let proxy = Proxy::start(listener, "2".parse()?, &config, &registry)?;
    // It serves on threads of its own, until:
    proxy.stop().await;
    Ok(())
}
};}

fn lb_core_src_balance_catalogue_rs_17() { let _ = || {
use lb_core::balance::{self, Pool, Server, Strategy, Turn};

/// Sends everything to the first server that can take it.
#[derive(Clone)]
struct First;

impl Strategy for First {
    fn pick(&mut self, turn: &mut Turn<'_>) -> Option<usize> {
        let chosen = (0..turn.members().len()).find(|&index| turn.is_eligible(index))?;
        turn.note_all(chosen, |index| index as f64);
        Some(chosen)
    }
}

balance::register("first", |_members| First)?;

let pool = Pool::new("first".parse()?, [Server::new("a", ()), Server::new("b", ())]);
pool.set_up("a", false);
assert_eq!(pool.pick().unwrap().name(), "b");
Ok::<(), lb_core::model::InvalidValue>(())
};}

fn lb_core_src_balance_mod_rs_3() { let _ = || {
use lb_core::{balance::{Pool, Server}, model::StrategyName};

let pool = Pool::new(StrategyName::SmoothWeightedRoundRobin, [
    Server::new("a", "10.0.0.1:5432").weight(5.into()),
    Server::new("b", "10.0.0.2:5432"),
    Server::new("c", "10.0.0.3:5432"),
]);
let order: String = (0..7).map(|_| pool.pick().unwrap().name().to_owned()).collect();
assert_eq!(order, "aabacaa");
};}

fn lb_core_src_balance_pool_lease_rs_12() { let _ = || {
use std::time::Duration;
use lb_core::{balance::{Pool, Server}, model::StrategyName};

let pool = Pool::new(StrategyName::Latency, [Server::new("near", 2), Server::new("far", 80)]);
for _ in 0..2 {
    let mut lease = pool.pick().unwrap();
    lease.answered(Duration::from_millis(*lease.value()));
}
assert_eq!(pool.pick().unwrap().name(), "near");
};}

fn lb_core_src_balance_pool_mod_rs_90() { let _ = || {
use lb_core::{balance::{Pool, Server}, model::{StrategyName, Tuning}};

let by_price = [("cheap", 1), ("dear", 3)]
    .map(|(name, price)| Server::new(name, ()).weight(price.into()));
let pool = Pool::builder(StrategyName::WeightedRoundRobin, by_price)
    .tuning(Tuning { invert_weights: true, ..Tuning::default() })
    .build();
let next: Vec<_> = pool.preview(4).into_iter().map(Server::name).collect();
assert_eq!(next, ["cheap", "cheap", "cheap", "dear"]);
};}

fn lb_core_src_balance_pool_mod_rs_149() { let _ = || {
use lb_core::{balance::{Pool, Server}, model::StrategyName::RoundRobin};

let servers = || ["a", "b", "c"].map(|name| Server::new(name, ()));
let pool = Pool::new(RoundRobin, servers());
pool.pick();
let stored = serde_json::to_string(&pool.save())?;

let after_restart = Pool::new(RoundRobin, servers());
after_restart.restore(&serde_json::from_str(&stored)?);
assert_eq!(after_restart.pick().unwrap().name(), "b");
Ok::<(), serde_json::Error>(())
};}

fn lb_core_src_balance_pool_named_rs_17() { let _ = || {
use lb_core::{balance::{Pool, Pools, Server}, model::StrategyName::LeastConnections};

let plan = |names: &[&str]| {
    Pool::builder(LeastConnections, names.iter().map(|&name| Server::new(name, ())))
};
let pools = Pools::default();
pools.set("replicas", plan(&["a"]));
let query_under_way = pools.pick("replicas");

pools.set("replicas", plan(&["a", "b"]));
assert_eq!(pools.pick("replicas").unwrap().name(), "b");
};}

fn lb_core_src_balance_pool_query_rs_13() { let _ = || {
use lb_core::{balance::{Pool, Server}, model::StrategyName};

let caches = ["a", "b", "c", "d"].map(|name| Server::new(name, ()));
let pool = Pool::new(StrategyName::UriHash, caches);

// A key's home, and the server that it would move to.
let replicas = pool.query().key("/logo.png").distinct(2);
pool.set_up(replicas[0].name(), false);
let (lease, why) = pool.query().key("/logo.png").explain();
assert_eq!(lease.unwrap().name(), replicas[1].name());
assert_eq!((why.candidates.len(), why.skipped.len()), (3, 1));
};}

fn lb_core_src_balance_pool_shared_rs_32() { let _ = || {
use std::sync::atomic::AtomicU64;
use lb_core::{balance::{Pool, Server, SharedRotation}, model::StrategyName};

let node = || {
    let servers = [("a", 2), ("b", 1)].map(|(name, w)| Server::new(name, ()).weight(w.into()));
    SharedRotation::new(Pool::new(StrategyName::SmoothWeightedRoundRobin, servers))
};
let (nodes, counter) = ([node()?, node()?, node()?], AtomicU64::new(0));
let picks = nodes.map(|node| node.pick(&counter).unwrap().unwrap());
assert_eq!(picks.each_ref().map(|lease| lease.name()), ["a", "b", "a"]);
Ok::<(), lb_core::model::InvalidValue>(())
};}

fn lb_core_src_balance_sampler_rs_10() { let _ = || {
use lb_core::{balance::Sampler, model::Weight};
use rand::{SeedableRng, rngs::SmallRng};

let mut sampler: Sampler = [5, 1, 1].map(Weight::from).into_iter().collect();
sampler.set(0, 0.into());
sampler.set(2, 0.into());
assert_eq!(sampler.sample(&mut SmallRng::seed_from_u64(1)), Some(1));
};}

fn lb_core_src_balance_shares_rs_9() { let _ = || {
use lb_core::{balance::shares, model::{StrategyName, Tuning}};

let weights = [3.into(), 0.into(), 1.into()];
let of = |strategy| shares(strategy, &Tuning::default(), &weights).unwrap();
assert_eq!(of(StrategyName::WeightedRandom), [0.75, 0.0, 0.25]);
assert_eq!(of(StrategyName::RoundRobin), [0.5, 0.0, 0.5]);
};}

fn lb_core_src_balance_shuffle_rs_10() { let _ = || {
use lb_core::balance::weighted_shuffle;
use rand::{SeedableRng, rngs::SmallRng};

let mirrors = [("near", 8), ("far", 2), ("retired", 0)];
let mut rng = SmallRng::seed_from_u64(1);
let order = weighted_shuffle(mirrors, |mirror| mirror.1.into(), &mut rng);
assert_eq!(order.len(), 2); // "near" is first four times in five
};}

fn lb_core_src_middleware_rs_6() { let _ = || {
use std::sync::Arc;
use lb_core::{balance::{Pool, Pools, Server}, middleware::Balance, model::StrategyName};
use reqwest::Url;

async fn example() -> Result<(), Box<dyn std::error::Error>> {
let pools = Arc::new(Pools::default());
pools.set("search", Pool::builder(StrategyName::Latency, [
    Server::new("a", Url::parse("http://127.0.0.1:9201")?),
    Server::new("b", Url::parse("http://127.0.0.1:9202")?),
]));
let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
    .with(Balance::new(pools.clone()))
    .build();
let reply = client.get("http://search/books?q=scales").send().await?;
Ok(()) }
};}


//! A program with its own prober, written against the released names.

#![expect(deprecated, reason = "the deprecated names are what this file tests")]

use std::time::Duration;

use lb_core::{
    config::Config,
    health::{self, Health, Probe},
    model::{EventKind, Registration, ServerSpec, ServerState},
    net::Resolver,
    registry::{Condition, Registry, Watch},
    store::Store,
};
use rand::rngs::SmallRng;
use tokio::time::timeout;

use crate::server;

const TIMEOUT: Duration = Duration::from_secs(30);

async fn start() -> Registry {
    Registry::start(Store::in_memory().await.unwrap(), &Config::default()).await.unwrap()
}

fn registration(url: &str) -> Registration {
    Registration { id: None, spec: ServerSpec::new(url.parse().unwrap()) }
}

#[tokio::test]
async fn a_watch_stays_connected_to_its_server() {
    let (registry, registration) = (start().await, registration("127.0.0.1:1"));
    let id = registry.register(registration.clone()).await.unwrap().server.id;
    let Watch { backend, policy, condition, evictable, ended, nudge } =
        timeout(TIMEOUT, registry.next_watches()).await.unwrap().unwrap().remove(0);
    assert_eq!((backend.id(), condition, evictable), (&id, Condition::Pending, true));
    let watch = Watch { backend, policy, condition, evictable, ended, nudge };

    registry.register(registration).await.unwrap();
    timeout(TIMEOUT, watch.nudge.notified()).await.unwrap();

    let (mut health, mut rng) = (Health::new(condition, evictable), rand::make_rng::<SmallRng>());
    registry.report(&watch, health.observe(Probe::Pass, &watch.policy.load(), &mut rng));
    assert_eq!(health.condition(), Condition::Healthy);
    assert_eq!(registry.server(&id).unwrap().state, ServerState::Healthy);

    registry.remove(&id).await.unwrap();
    assert!(watch.ended.is_cancelled());
    registry.stop().await;
    assert!(registry.next_watches().await.is_none());
}

#[tokio::test]
async fn the_other_wrappers_reach_the_registry() {
    let (registry, address) = (start().await, server('a').await.to_string());
    let id = registry.register(registration(&address)).await.unwrap().server.id;
    assert_eq!(registry.known_as(&registration(&address)).unwrap().id, id);

    let yaml = format!("pools: {{default: {{servers: ['{address}']}}}}");
    let config = Config::parse(yaml.as_bytes()).unwrap();
    registry.vouch(&health::vet(&registry, &Resolver::default(), &config).await, "checked");
    let view = registry.server(&id).unwrap();
    assert_eq!((view.state, &*view.reason), (ServerState::Healthy, "checked"));

    registry.announce(EventKind::Reloaded);
    assert_eq!(registry.events_after(0).pop().unwrap().kind, EventKind::Reloaded);
    assert!(registry.fleet().nodes.is_empty() && registry.opinions(&id).is_empty());
    assert_eq!(registry.store_trouble(), None);
    registry.stop().await;
}

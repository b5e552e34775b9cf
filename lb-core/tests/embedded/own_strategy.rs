//! A custom strategy, named in the config file like a built-in one.

use std::time::Duration;

use http::HeaderName;
use lb_core::{
    balance::{self, KeySource, PickContext, Strategy},
    model::PoolName,
    net::Resolver,
};

use crate::{Balancer, send_request, server};

/// Prefers a server whose `zone` label is the request's `x-zone`.
#[derive(Clone)]
struct SameZone;

impl Strategy for SameZone {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let (members, zone) = (context.members(), context.key());
        let is_near = |index: usize| {
            let mut labels = members[index].labels.iter();
            labels.any(|(key, value)| key == "zone" && Some(value.as_bytes()) == zone)
        };
        let eligible = (0..members.len()).filter(|&index| context.is_eligible(index));
        let chosen = eligible.min_by_key(|&index| !is_near(index))?;
        context.note_all(chosen, |index| is_near(index).into());
        Some(chosen)
    }

    fn key_source(&self) -> Option<KeySource> {
        Some(KeySource::Header(HeaderName::from_static("x-zone")))
    }
}

#[tokio::test]
async fn the_proxy_runs_a_custom_strategy_and_explains_its_picks() {
    balance::register("same-zone", |_| SameZone).unwrap();
    let (east, west) = (server('e').await, server('w').await);
    let yaml = format!(
        "pools: {{default: {{strategy: same-zone, servers: [
           {{id: e, url: '{east}', labels: {{zone: east}}}},
           {{id: w, url: '{west}', labels: {{zone: west}}}}]}}}}"
    );
    let scenario = async {
        let balancer = Balancer::start(&yaml, Resolver::default()).await;
        let mut client = balancer.connect().await;
        for (zone, letter) in [("west", 'w'), ("west", 'w'), ("east", 'e'), ("north", 'e')] {
            assert_eq!(send_request(&mut client, &format!("x-zone: {zone}\r\n")).await, letter);
        }
        let why = balancer.registry.picks(&PoolName::default()).unwrap().remove(0).explanation;
        let figures: Vec<_> = why.candidates.iter().map(|c| (&*c.server, c.figure)).collect();
        assert_eq!((&*why.strategy, figures), ("same-zone", vec![("e", 0.0), ("w", 1.0)]));
        balancer.stop().await;
    };
    tokio::time::timeout(Duration::from_secs(30), scenario).await.unwrap();
}

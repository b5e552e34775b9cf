//! Runs simulated requests through the proxy's own strategies. The same input gives the same picks.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use lb_core::{
    balance::{Lease, Pool, Server},
    model::{Explanation, StrategyName, Tuning},
};

use super::data::Member;

pub const PICKS: usize = 200;
/// The time between two requests.
const STEP_MS: u64 = 10;
/// How many steps a request stays in flight.
pub const NORMAL_STEPS: usize = 2;
pub const SLOW_STEPS: usize = 20;
const CLIENTS: usize = 12;

#[derive(Clone, Debug, PartialEq)]
pub struct SimulatedPick {
    /// The chosen server's index among the members.
    pub server: Option<usize>,
    /// The request's key, if the strategy uses one.
    pub key: Option<String>,
    pub why: Explanation,
}

pub fn replay(
    strategy: StrategyName,
    tuning: &Tuning,
    members: &[Member],
    slow: &str,
) -> Vec<SimulatedPick> {
    let server = |(index, member): (usize, &Member)| {
        Server::new(&*member.id, index).weight(member.weight).backup(member.backup)
    };
    let clock = Arc::new(AtomicU64::new(0));
    let read = clock.clone();
    let pool = Pool::builder(strategy, members.iter().enumerate().map(server))
        .tuning(tuning.clone())
        .seed(1)
        .clock(move || Duration::from_millis(read.load(Relaxed)))
        .build();
    for member in members {
        pool.set_up(&member.id, member.objection.is_none());
    }
    let skip_reasons: BTreeMap<_, _> =
        members.iter().filter_map(|member| Some((&*member.id, member.objection?))).collect();
    let mut in_flight: Vec<(usize, Lease<usize>)> = Vec::new();
    let pick = |step: usize| {
        clock.store(step as u64 * STEP_MS, Relaxed);
        in_flight.retain_mut(|(began, lease)| {
            let steps = if lease.name() == slow { SLOW_STEPS } else { NORMAL_STEPS };
            let is_over = step - *began >= steps;
            if is_over {
                lease.answered(Duration::from_millis(steps as u64 * STEP_MS));
            }
            !is_over
        });
        let key = format!("client-{}", step % CLIENTS + 1);
        let (lease, mut why) = pool.query().key(&key).explain();
        // The simulated pool knows only that a server is down, so fill in the real reason.
        for skipped in &mut why.skipped {
            skipped.why = skip_reasons.get(&*skipped.server).copied().unwrap_or(skipped.why);
        }
        let server = lease.as_ref().map(|lease| *lease.value());
        in_flight.extend(lease.map(|lease| (step, lease)));
        SimulatedPick { server, key: pool.key_source().map(|_| key), why }
    };
    (0..PICKS).map(pick).collect()
}

#[cfg(test)]
mod tests {
    use lb_core::model::Skip;

    use super::*;

    #[test]
    fn load_aware_strategies_avoid_the_slow_server() {
        let members = ["a", "b", "c", "d"].map(|id| Member {
            id: id.to_owned(),
            weight: 1.into(),
            backup: false,
            objection: (id == "d").then_some(Skip::Draining),
        });
        let slow_picks = |strategy| {
            let picks = replay(strategy, &Tuning::default(), &members, "a");
            assert!(picks.iter().all(|pick| pick.server.is_some_and(|server| server < 3)));
            assert_eq!(picks[0].why.skipped[0].why, Skip::Draining);
            picks.iter().filter(|pick| pick.server == Some(0)).count()
        };
        let slow_picks =
            [StrategyName::RoundRobin, StrategyName::LeastConnections, StrategyName::Latency]
                .map(slow_picks);
        assert!(slow_picks[0] == 67 && slow_picks[1] < 15 && slow_picks[2] < 15, "{slow_picks:?}");
    }
}

//! Builds a strategy from its name, and registers custom strategies.

use std::sync::{Arc, PoisonError, RwLock};

use super::{KeySource, Member, Strategy, strategies::*};
use crate::model::{InvalidValue, StrategyName, Tuning};

type Factory = Arc<dyn Fn(&[Member]) -> Box<dyn Strategy> + Send + Sync>;

static CUSTOM: RwLock<Vec<(StrategyName, Factory)>> = RwLock::new(Vec::new());

/// Registers a custom strategy under `name`. The name then works wherever a built-in name does: in
/// a [`Pool`](super::Pool), and in the proxy's config file, flags and API.
///
/// `build` is called whenever a pool's members change.
///
/// ```
/// use lb_core::balance::{self, Pool, Server, Strategy, PickContext};
///
/// /// Sends everything to the first server that can take it.
/// #[derive(Clone)]
/// struct First;
///
/// impl Strategy for First {
///     fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
///         let chosen = (0..context.members().len()).find(|&index| context.is_eligible(index))?;
///         context.note_all(chosen, |index| index as f64);
///         Some(chosen)
///     }
/// }
///
/// balance::register("first", |_members| First)?;
///
/// let pool = Pool::new("first".parse()?, [Server::new("a", ()), Server::new("b", ())]);
/// pool.set_up("a", false);
/// assert_eq!(pool.pick().unwrap().name(), "b");
/// # Ok::<(), lb_core::model::InvalidValue>(())
/// ```
pub fn register<S: Strategy + 'static>(
    name: &'static str,
    build: impl Fn(&[Member]) -> S + Send + Sync + 'static,
) -> Result<StrategyName, InvalidValue> {
    // The lock is taken before the name is added, so that no thread can parse the name and then
    // find no factory.
    let mut custom = CUSTOM.write().unwrap_or_else(PoisonError::into_inner);
    let name = StrategyName::add(name)?;
    custom.push((name, Arc::new(move |members| Box::new(build(members)))));
    Ok(name)
}

pub(super) fn build(name: StrategyName, tuning: &Tuning, members: &[Member]) -> Box<dyn Strategy> {
    use StrategyName as Name;
    match name {
        Name::RoundRobin => Box::new(RoundRobin::equal(members)),
        Name::WeightedRoundRobin => Box::new(RoundRobin::weighted(members)),
        Name::SmoothWeightedRoundRobin => Box::new(Smooth::new(members)),
        Name::Random => Box::new(Random),
        Name::WeightedRandom => Box::new(WeightedRandom::by_weight(members)),
        Name::FrequencyRandom => Box::new(WeightedRandom::by_frequency(members, tuning)),
        Name::LeastConnections => least_connections(vec![Default::default(); members.len()]),
        Name::WeightedLeastConnections => {
            least_connections(members.iter().map(|member| member.weight).collect())
        }
        Name::P2c => Box::new(TwoChoices::InFlight),
        Name::Latency => Box::new(TwoChoices::Latency),
        Name::IpHash => Box::new(Hash::new(members, KeySource::ClientAddress)),
        Name::UriHash => Box::new(Hash::new(members, KeySource::Uri)),
        Name::HeaderHash => {
            Box::new(Hash::new(members, KeySource::Header(tuning.hash_header.0.clone())))
        }
        Name::Custom(_) => match factory(name) {
            Some(build) => build(members),
            // Unreachable in practice: only `register` creates custom names.
            None => build(Name::default(), tuning, members),
        },
    }
}

fn factory(name: StrategyName) -> Option<Factory> {
    let custom = CUSTOM.read().unwrap_or_else(PoisonError::into_inner);
    custom.iter().find(|(known, _)| *known == name).map(|(_, factory)| factory.clone())
}

/// Whether each server's share is its weight over the total.
pub(super) fn shares_by_weight(name: StrategyName) -> bool {
    use StrategyName::*;
    matches!(name, WeightedRoundRobin | SmoothWeightedRoundRobin | WeightedRandom)
        || matches!(name, IpHash | UriHash | HeaderHash)
}

//! Runs one strategy over one list of members, for any number of threads.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use rand::{RngExt, SeedableRng};

use super::{
    KeySource, Member, PickContext, Rotation, Strategy, factory,
    pick_context::{MemberState, Rng},
    share_cap::{ShareCap, weight_limit},
};
use crate::model::{Explanation, Fraction, Skip, StrategyName, Tuning, Weight};

/// On most machines, this is more than the number of threads that can be inside a pick at once.
const SHARDS: usize = 32;

pub(crate) struct Picker {
    name: StrategyName,
    /// The members with their effective weights, after `invert_weights` and `max_share`.
    members: Vec<Member>,
    key_source: Option<KeySource>,
    template: Shard,
    /// Independent copies of the strategy's state. Every thread tries the first shard, so without
    /// contention the order of picks is exact. If a shard is locked, the thread takes the next
    /// shard instead of waiting. Each shard runs a complete rotation, so shares hold across shards.
    /// A shard is created on first use, and is carried over when the members change.
    shards: [Mutex<Option<Box<Shard>>>; SHARDS],
}

#[derive(Clone)]
struct Shard {
    strategy: Box<dyn Strategy>,
    rng: Rng,
    share_cap: Option<ShareCap>,
}

impl Picker {
    /// All `members` must have a weight above 0. Returns `None` if there are no members.
    pub fn new(
        name: StrategyName,
        tuning: &Tuning,
        mut members: Vec<Member>,
        seed: u64,
    ) -> Option<Self> {
        let heaviest = members.iter().map(|member| member.weight).max()?.as_f64();
        if tuning.invert_weights {
            map_weights(&mut members, |cost| heaviest / cost);
        }
        let mut share_cap = None;
        if tuning.max_share < Fraction::WHOLE && factory::shares_by_weight(name) {
            let limit = weight_limit(members.iter().map(|m| m.weight.as_f64()), tuning.max_share);
            // The limit is rounded down, so that the cap also holds for the smallest weights.
            map_weights(&mut members, |weight| {
                weight.min((limit * 1000.0 + 1e-6).floor() / 1000.0)
            });
        } else if tuning.max_share < Fraction::WHOLE {
            share_cap = Some(ShareCap::new(tuning.max_share, members.len()));
        }
        let strategy = factory::build(name, tuning, &members);
        let key_source = strategy.key_source();
        let template = Shard { strategy, rng: Rng::seed_from_u64(seed), share_cap };
        let picker = Self { name, members, key_source, template, shards: Default::default() };
        *picker.lock(0) = Some(picker.new_shard(0));
        Some(picker)
    }

    pub fn key_source(&self) -> Option<&KeySource> {
        self.key_source.as_ref()
    }

    /// Continues each shard's rotation from its position in `previous`.
    pub fn continue_from(&self, previous: &Self) {
        for number in 0..SHARDS {
            if let Some(rotation) = previous.save_shard(number) {
                self.restore_shard(number, &rotation);
            }
        }
    }

    pub fn save(&self) -> Rotation {
        self.save_shard(0).unwrap_or_default()
    }

    pub fn restore(&self, rotation: &Rotation) {
        self.restore_shard(0, rotation);
    }

    fn save_shard(&self, number: usize) -> Option<Rotation> {
        let position = self.lock(number).as_ref()?.strategy.save();
        Some(Rotation::new(self.name.as_str(), &self.members, position))
    }

    fn restore_shard(&self, number: usize, rotation: &Rotation) {
        let mut shard = self.new_shard(number);
        if let Some(position) = rotation.remapped_to(self.name.as_str(), &self.members) {
            shard.strategy.restore(&position);
        }
        *self.lock(number) = Some(shard);
    }

    pub fn pick(
        &self,
        member_state: &dyn MemberState,
        key: Option<&[u8]>,
        explanation: Option<&mut Explanation>,
    ) -> Option<usize> {
        let mut number = 0;
        let mut shard = loop {
            match self.shards[number].try_lock() {
                Ok(shard) => break shard,
                Err(TryLockError::Poisoned(poisoned)) => break poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => number = (number + 1) % SHARDS,
            }
        };
        let shard = shard.get_or_insert_with(|| self.new_shard(number));
        self.pick_in(shard, member_state, key, explanation)
    }

    /// The next `count` picks, if `member_state` does not change. They are made on a copy of the state.
    pub fn preview(&self, member_state: &dyn MemberState, count: usize) -> Vec<usize> {
        let shard = self.lock(0).clone();
        self.picks_in(shard.unwrap_or_else(|| self.new_shard(0)), member_state, count)
    }

    /// The number of picks after which the strategy repeats, if it is a fixed rotation.
    pub fn cycle(&self) -> Option<u64> {
        self.template.strategy.cycle()
    }

    /// The first picks that a new picker would make.
    pub fn first_picks(&self, member_state: &dyn MemberState, count: usize) -> Vec<usize> {
        self.picks_in(self.new_shard(0), member_state, count)
    }

    fn picks_in(
        &self,
        mut shard: Box<Shard>,
        member_state: &dyn MemberState,
        n: usize,
    ) -> Vec<usize> {
        std::iter::from_fn(|| self.pick_in(&mut shard, member_state, None, None)).take(n).collect()
    }

    fn pick_in(
        &self,
        Shard { strategy, rng, share_cap }: &mut Shard,
        member_state: &dyn MemberState,
        key: Option<&[u8]>,
        explanation: Option<&mut Explanation>,
    ) -> Option<usize> {
        let members = &self.members[..];
        let mut context = PickContext {
            members,
            member_state,
            share_cap: share_cap.as_ref(),
            key,
            rng,
            explanation,
        };
        let mut chosen = pick_checked(&mut **strategy, &mut context);
        // If only servers over their share cap are left, the cap is ignored.
        if chosen.is_none() && context.share_cap.take().is_some() {
            chosen = pick_checked(&mut **strategy, &mut context);
        }
        let chosen = chosen?;
        if let Some(explanation) = context.explanation {
            let criterion = strategy.criterion();
            explanation.rule = criterion.rule.to_owned();
            explanation.measure = criterion.measure.to_owned();
            truncate_candidates(explanation, &members[chosen]);
            let is_over =
                |index| context.share_cap.is_some_and(|share_cap| !share_cap.allows(index));
            for index in (0..members.len()).filter(|&i| is_over(i) && member_state.is_eligible(i)) {
                explanation.skip(&members[index].name, Skip::OverShare);
            }
        }
        if let Some(share_cap) = share_cap {
            share_cap.record(chosen);
        }
        Some(chosen)
    }

    fn new_shard(&self, number: usize) -> Box<Shard> {
        let seed = self.template.rng.clone().random::<u64>().wrapping_add(number as u64);
        Box::new(Shard { rng: Rng::seed_from_u64(seed), ..self.template.clone() })
    }

    fn lock(&self, number: usize) -> MutexGuard<'_, Option<Box<Shard>>> {
        self.shards[number].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs the strategy, and replaces an ineligible choice with a random eligible member. Another
/// thread may have just filled the chosen server, and a custom strategy may be wrong.
fn pick_checked(strategy: &mut dyn Strategy, context: &mut PickContext<'_>) -> Option<usize> {
    if let Some(explanation) = &mut context.explanation {
        explanation.candidates.clear();
        explanation.unlisted_candidates = 0;
    }
    let chosen = strategy.pick(context)?;
    if chosen < context.members.len() && context.is_eligible(chosen) {
        return Some(chosen);
    }
    context.random_eligible(None)
}

fn truncate_candidates(explanation: &mut Explanation, chosen: &Member) {
    let (before, mut others) = (explanation.candidates.len(), 0);
    explanation.candidates.retain(|candidate| {
        others += usize::from(candidate.server != chosen.name);
        candidate.server == chosen.name || others < Explanation::MAX_LISTED
    });
    explanation.unlisted_candidates += before - explanation.candidates.len();
}

fn map_weights(members: &mut [Member], new: impl Fn(f64) -> f64) {
    for member in members {
        member.weight = Weight::nearest(new(member.weight.as_f64()));
    }
}

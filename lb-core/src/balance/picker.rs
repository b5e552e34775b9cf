//! One strategy over one list of members, for any number of threads.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use rand::{RngExt, SeedableRng};

use super::{
    KeySource, Member, PickContext, Rotation, Strategy, factory,
    pick_context::{Conditions, Dice},
    share_cap::{Ceiling, weight_limit},
};
use crate::model::{Explanation, Fraction, Skip, StrategyName, Tuning, Weight};

/// More than the threads that can be inside a pick at one instant on most machines.
const LANES: usize = 32;

pub(crate) struct Picker {
    name: StrategyName,
    /// With the weights in force, after `invert_weights` and `max_share`.
    members: Vec<Member>,
    key_source: Option<KeySource>,
    fresh: Lane,
    /// Threads share the first lane, so the order is exact whichever of them picks. One that finds
    /// it busy takes the next rather than wait. Each lane is a whole rotation, so shares hold
    /// across them. A lane is filled when first needed, and stays filled across changes.
    lanes: [Mutex<Option<Box<Lane>>>; LANES],
}

#[derive(Clone)]
struct Lane {
    strategy: Box<dyn Strategy>,
    dice: Dice,
    ceiling: Option<Ceiling>,
}

impl Picker {
    /// `members` all have a weight above 0. With none, there is nothing to pick from.
    pub fn new(
        name: StrategyName,
        tuning: &Tuning,
        mut members: Vec<Member>,
        seed: u64,
    ) -> Option<Self> {
        let heaviest = members.iter().map(|member| member.weight).max()?.as_f64();
        if tuning.invert_weights {
            reweigh(&mut members, |cost| heaviest / cost);
        }
        let mut ceiling = None;
        if tuning.max_share < Fraction::WHOLE && factory::shares_by_weight(name) {
            let limit = weight_limit(members.iter().map(|m| m.weight.as_f64()), tuning.max_share);
            // Rounded down, so that the ceiling holds for the smallest weights too.
            reweigh(&mut members, |weight| weight.min((limit * 1000.0 + 1e-6).floor() / 1000.0));
        } else if tuning.max_share < Fraction::WHOLE {
            ceiling = Some(Ceiling::new(tuning.max_share, members.len()));
        }
        let strategy = factory::build(name, tuning, &members);
        let key_source = strategy.key_source();
        let fresh = Lane { strategy, dice: Dice::seed_from_u64(seed), ceiling };
        let picker = Self { name, members, key_source, fresh, lanes: Default::default() };
        *picker.lock(0) = Some(picker.new_lane(0));
        Some(picker)
    }

    pub fn key_source(&self) -> Option<&KeySource> {
        self.key_source.as_ref()
    }

    /// Takes up each rotation where it stands in `previous`.
    pub fn continue_from(&self, previous: &Self) {
        for number in 0..LANES {
            if let Some(rotation) = previous.save_lane(number) {
                self.restore_lane(number, &rotation);
            }
        }
    }

    pub fn save(&self) -> Rotation {
        self.save_lane(0).unwrap_or_default()
    }

    pub fn restore(&self, rotation: &Rotation) {
        self.restore_lane(0, rotation);
    }

    fn save_lane(&self, number: usize) -> Option<Rotation> {
        let position = self.lock(number).as_ref()?.strategy.save();
        Some(Rotation::new(self.name.as_str(), &self.members, position))
    }

    fn restore_lane(&self, number: usize, rotation: &Rotation) {
        let mut lane = self.new_lane(number);
        if let Some(position) = rotation.carried_to(self.name.as_str(), &self.members) {
            lane.strategy.restore(&position);
        }
        *self.lock(number) = Some(lane);
    }

    pub fn pick(
        &self,
        conditions: &dyn Conditions,
        key: Option<&[u8]>,
        explanation: Option<&mut Explanation>,
    ) -> Option<usize> {
        let mut number = 0;
        let mut lane = loop {
            match self.lanes[number].try_lock() {
                Ok(lane) => break lane,
                Err(TryLockError::Poisoned(poisoned)) => break poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => number = (number + 1) % LANES,
            }
        };
        let lane = lane.get_or_insert_with(|| self.new_lane(number));
        self.pick_in(lane, conditions, key, explanation)
    }

    /// The picks to come, made on a copy, for as long as `conditions` stay as they are.
    pub fn preview(&self, conditions: &dyn Conditions, count: usize) -> Vec<usize> {
        let lane = self.lock(0).clone();
        self.picks_in(lane.unwrap_or_else(|| self.new_lane(0)), conditions, count)
    }

    /// The length of the rotation, if the strategy is one.
    pub fn cycle(&self) -> Option<u64> {
        self.fresh.strategy.cycle()
    }

    /// The first picks that a new picker would make.
    pub fn opening(&self, conditions: &dyn Conditions, count: usize) -> Vec<usize> {
        self.picks_in(self.new_lane(0), conditions, count)
    }

    fn picks_in(&self, mut lane: Box<Lane>, conditions: &dyn Conditions, n: usize) -> Vec<usize> {
        std::iter::from_fn(|| self.pick_in(&mut lane, conditions, None, None)).take(n).collect()
    }

    fn pick_in(
        &self,
        Lane { strategy, dice, ceiling }: &mut Lane,
        conditions: &dyn Conditions,
        key: Option<&[u8]>,
        explanation: Option<&mut Explanation>,
    ) -> Option<usize> {
        let members = &self.members[..];
        let mut turn =
            PickContext { members, conditions, ceiling: ceiling.as_ref(), key, dice, explanation };
        let mut chosen = ask(&mut **strategy, &mut turn);
        // The ceiling yields when only servers that are over it are left.
        if chosen.is_none() && turn.ceiling.take().is_some() {
            chosen = ask(&mut **strategy, &mut turn);
        }
        let chosen = chosen?;
        if let Some(explanation) = turn.explanation {
            let criterion = strategy.criterion();
            explanation.rule = criterion.rule.to_owned();
            explanation.measure = criterion.measure.to_owned();
            shorten(explanation, &members[chosen]);
            let is_over = |index| turn.ceiling.is_some_and(|ceiling| !ceiling.allows(index));
            for index in (0..members.len()).filter(|&i| is_over(i) && conditions.is_eligible(i)) {
                explanation.skip(&members[index].name, Skip::OverShare);
            }
        }
        if let Some(ceiling) = ceiling {
            ceiling.count(chosen);
        }
        Some(chosen)
    }

    fn new_lane(&self, number: usize) -> Box<Lane> {
        let seed = self.fresh.dice.clone().random::<u64>().wrapping_add(number as u64);
        Box::new(Lane { dice: Dice::seed_from_u64(seed), ..self.fresh.clone() })
    }

    fn lock(&self, number: usize) -> MutexGuard<'_, Option<Box<Lane>>> {
        self.lanes[number].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A choice that is not eligible is replaced. Another thread may have just filled that server, and
/// a program's own strategy may be wrong.
fn ask(strategy: &mut dyn Strategy, turn: &mut PickContext<'_>) -> Option<usize> {
    if let Some(explanation) = &mut turn.explanation {
        explanation.candidates.clear();
        explanation.unlisted_candidates = 0;
    }
    let chosen = strategy.pick(turn)?;
    if chosen < turn.members.len() && turn.is_eligible(chosen) {
        return Some(chosen);
    }
    turn.random_eligible(None)
}

fn shorten(explanation: &mut Explanation, chosen: &Member) {
    let (before, mut others) = (explanation.candidates.len(), 0);
    explanation.candidates.retain(|candidate| {
        others += usize::from(candidate.server != chosen.name);
        candidate.server == chosen.name || others < Explanation::LISTED
    });
    explanation.unlisted_candidates += before - explanation.candidates.len();
}

fn reweigh(members: &mut [Member], new: impl Fn(f64) -> f64) {
    for member in members {
        member.weight = Weight::nearest(new(member.weight.as_f64()));
    }
}

//! What a strategy can read and record during one pick.

use rand::RngExt;

use super::{Member, share_cap::ShareCap};
use crate::model::{Candidate, Explanation};

/// A small, fast generator that gives the same numbers on every platform for a given seed.
pub(super) type Rng = rand::rngs::Xoshiro256PlusPlus;

/// How many random draws may hit ineligible members before a pick falls back to scanning all
/// members.
pub(super) const MAX_DRAWS: usize = 8;

/// The eligibility and load of each member at the time of a pick.
pub(crate) trait MemberState {
    fn is_eligible(&self, index: usize) -> bool;
    fn in_flight(&self, index: usize) -> u32;
    fn latency_ms(&self, index: usize) -> Option<f64>;
}

/// Conditions that give only eligibility, with no load or latency.
pub(crate) struct EligibilityOnly<F>(pub F);

impl<F: Fn(usize) -> bool> MemberState for EligibilityOnly<F> {
    fn is_eligible(&self, index: usize) -> bool {
        self.0(index)
    }

    fn in_flight(&self, _: usize) -> u32 {
        0
    }

    fn latency_ms(&self, _: usize) -> Option<f64> {
        None
    }
}

/// Everything that a [`Strategy`](super::Strategy) can ask during one pick. Members are identified
/// by their index.
pub struct PickContext<'a> {
    pub(super) members: &'a [Member],
    pub(super) member_state: &'a dyn MemberState,
    pub(super) share_cap: Option<&'a ShareCap>,
    pub(super) key: Option<&'a [u8]>,
    pub(super) rng: &'a mut Rng,
    pub(super) explanation: Option<&'a mut Explanation>,
}

impl<'a> PickContext<'a> {
    pub fn members(&self) -> &'a [Member] {
        self.members
    }

    /// False for a member that is full, has already failed this request, or is excluded for any
    /// other reason.
    pub fn is_eligible(&self, index: usize) -> bool {
        self.share_cap.is_none_or(|share_cap| share_cap.allows(index))
            && self.member_state.is_eligible(index)
    }

    pub fn in_flight(&self, index: usize) -> u32 {
        self.member_state.in_flight(index)
    }

    /// The member's latency as a peak EWMA, or `None` before its first response.
    pub fn latency_ms(&self, index: usize) -> Option<f64> {
        self.member_state.latency_ms(index)
    }

    /// The part of the request that the strategy [asked for](super::Strategy::key_source), if the
    /// request has it.
    pub fn key(&self) -> Option<&'a [u8]> {
        self.key
    }

    pub fn rng(&mut self) -> &mut impl rand::Rng {
        self.rng
    }

    /// Draws uniformly among the eligible members, except `other_than`.
    pub fn random_eligible(&mut self, other_than: Option<usize>) -> Option<usize> {
        let count = self.members.len();
        for _ in 0..MAX_DRAWS {
            let index = self.rng.random_range(0..count);
            if Some(index) != other_than && self.is_eligible(index) {
                return Some(index);
            }
        }
        self.draw_by_weight(|index| if Some(index) == other_than { 0.0 } else { 1.0 })
    }

    /// Draws the eligible member that comes first in a [weighted shuffle](super::weighted_shuffle).
    /// This scans all members, so use it only when a faster method has failed.
    pub fn draw_by_weight(&mut self, weight: impl Fn(usize) -> f64) -> Option<usize> {
        let mut first: Option<(usize, f64)> = None;
        for index in 0..self.members.len() {
            if weight(index) > 0.0 && self.is_eligible(index) {
                let sort_key = super::shuffle::sort_key(weight(index), self.rng);
                if first.is_none_or(|(_, lowest)| sort_key < lowest) {
                    first = Some((index, sort_key));
                }
            }
        }
        first.map(|(index, _)| index)
    }

    /// Records the figure that a member was compared by. This costs nothing unless the pick is
    /// being explained.
    pub fn note(&mut self, index: usize, figure: f64) {
        if let (Some(explanation), Some(member)) = (&mut self.explanation, self.members.get(index))
        {
            explanation.candidates.push(Candidate { server: member.name.clone(), figure });
        }
    }

    /// Records that `chosen` won among all eligible members. `figure` is called only if this pick
    /// is being explained.
    pub fn note_all(&mut self, chosen: usize, figure: impl Fn(usize) -> f64) {
        if self.explanation.is_none() {
            return;
        }
        let mut others = 0_usize;
        for index in 0..self.members.len() {
            if index == chosen {
                self.note(index, figure(index));
            } else if self.is_eligible(index) {
                others += 1;
                if others < Explanation::MAX_LISTED {
                    self.note(index, figure(index));
                }
            }
        }
        if let Some(explanation) = &mut self.explanation {
            explanation.unlisted_candidates = (others + 1).saturating_sub(Explanation::MAX_LISTED);
        }
    }
}

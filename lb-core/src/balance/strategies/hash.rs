//! `ip-hash`, `uri-hash` and `header-hash`: weighted rendezvous hashing over a fixed set of slots.
//!
//! A key hashes to a slot. Each server ranks all slots, in an order that depends only on its name.
//! Its score for a slot comes from that rank and its weight, and the lowest score wins.
//! (Explanations call the score a bid.) No score depends on the other servers. So a key moves only
//! to a server that joins or gains weight, or away from a server that leaves or loses weight, and
//! every process sends the key to the same server.
//!
//! A small pool compares the scores at each pick. A large pool builds a lookup table of every
//! slot's winner in advance.
//!
//! Changing the slots, the ranking or the hashes here moves every key.

use std::{
    f32::consts::{FRAC_1_SQRT_2, LN_2},
    hint::select_unpredictable,
    sync::Arc,
};

use rand::RngExt;
use xxhash_rust::xxh3::xxh3_64;

use crate::balance::{Criterion, KeySource, Member, PickContext, Strategy};

const SLOT_BITS: u32 = 17;
/// More slots would spread a large pool more evenly, but the lookup table would outgrow the CPU
/// cache.
const SLOTS: u32 = 1 << SLOT_BITS;
/// The largest pool that has no lookup table.
const MAX_MEMBERS_WITHOUT_TABLE: usize = 64;

/// The multipliers are odd, so that each has an inverse modulo a power of two.
const MULTIPLIERS: [u32; 3] = [0x1_3c6f, 0x0_b5a9, 0x1_85eb];
const INVERSES: [u32; 3] =
    [inverse(MULTIPLIERS[0]), inverse(MULTIPLIERS[1]), inverse(MULTIPLIERS[2])];

#[derive(Clone)]
pub struct Hash {
    source: KeySource,
    nodes: Arc<[Node]>,
    /// The winning member of each slot. Empty if the pool compares scores at each pick.
    lookup_table: Arc<[u16]>,
}

#[derive(Clone, Copy)]
struct Node {
    /// The hash of the server's name.
    seed: u64,
    /// 1 ÷ the server's weight.
    inverse_weight: f32,
}

/// The high 32 bits hold the weighted score. The low 32 bits break ties by the name's hash, because
/// the order in which servers joined differs between processes.
type Score = u64;

impl Hash {
    pub fn new(members: &[Member], source: KeySource) -> Self {
        let node = |member: &Member| Node {
            seed: xxh3_64(member.name.as_bytes()),
            inverse_weight: (1.0 / member.weight.as_f64()) as f32,
        };
        let nodes: Arc<[_]> = members.iter().map(node).collect();
        let has_table =
            (MAX_MEMBERS_WITHOUT_TABLE + 1..=usize::from(u16::MAX)).contains(&members.len());
        Self {
            source,
            lookup_table: if has_table { lookup_table(&nodes) } else { Arc::default() },
            nodes,
        }
    }
}

impl Strategy for Hash {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        // Requests with no key are spread by weight, rather than all sent to one server.
        let slot = context.key().map_or_else(|| context.rng().random(), xxh3_64) as u32 % SLOTS;
        let known = self.lookup_table.get(slot as usize).map(|&winner| usize::from(winner));
        let known = known.or_else(|| lowest_scoring(&self.nodes, slot, |_| true));
        let chosen = (known.filter(|&winner| context.is_eligible(winner)))
            .or_else(|| lowest_scoring(&self.nodes, slot, |member| context.is_eligible(member)))?;
        context.note_all(chosen, |member| {
            let node = self.nodes[member];
            f64::from(base_score(node.rank_of(slot)) * node.inverse_weight)
        });
        Some(chosen)
    }

    fn criterion(&self) -> Criterion {
        Criterion {
            rule: "Each server always bids the same for the same key. The lowest bid wins.",
            measure: "bid ÷ weight",
        }
    }

    fn key_source(&self) -> Option<KeySource> {
        Some(self.source.clone())
    }
}

impl Node {
    fn rank_of(self, slot: u32) -> u32 {
        (0..3).fold(slot, |n, round| {
            fold(n.wrapping_add(self.round_key(round)).wrapping_mul(MULTIPLIERS[round]) % SLOTS)
        })
    }

    /// Undoes [`Self::rank_of`].
    fn slot_at(self, rank: u32) -> u32 {
        (0..3).rfold(rank, |n, round| {
            fold(n).wrapping_mul(INVERSES[round]).wrapping_sub(self.round_key(round)) % SLOTS
        })
    }

    fn round_key(self, round: usize) -> u32 {
        (self.seed >> (SLOT_BITS as usize * round)) as u32
    }

    fn score(self, base_score: f32) -> Score {
        u64::from((base_score * self.inverse_weight).to_bits()) << 32 | self.seed >> 32
    }
}

/// Mixes the high bits into the low bits. The function is its own inverse.
fn fold(number: u32) -> u32 {
    number ^ number >> SLOT_BITS.div_ceil(2)
}

/// The inverse modulo 2^32, by Newton's method. Each step doubles the number of correct bits.
const fn inverse(odd: u32) -> u32 {
    let mut guess = odd;
    while odd.wrapping_mul(guess) != 1 {
        guess = guess.wrapping_mul(2_u32.wrapping_sub(odd.wrapping_mul(guess)));
    }
    guess
}

/// Returns −ln(1 − rank ÷ slots). Exponentially distributed scores give shares in proportion to the
/// weights. The logarithm is computed from a series, because the system's `ln` may round
/// differently on another machine.
fn base_score(rank: u32) -> f32 {
    let bits = (((SLOTS - rank) as f32 - 0.5) / SLOTS as f32).to_bits();
    // Splits the number into a power of two and a factor near 1, for which the series is short.
    let power = bits.wrapping_sub(FRAC_1_SQRT_2.to_bits()).cast_signed() >> 23;
    let factor = f32::from_bits(bits.wrapping_sub((power << 23).cast_unsigned()));
    let x = (factor - 1.0) / (factor + 1.0);
    -(power as f32 * LN_2 + x * (2.0 + x * x * (2.0 / 3.0 + x * x * 0.4)))
}

fn lowest_scoring(nodes: &[Node], slot: u32, is_eligible: impl Fn(usize) -> bool) -> Option<usize> {
    let (mut lowest, mut winner) = (Score::MAX, 0);
    for (member, node) in nodes.iter().enumerate() {
        let score = node.score(base_score(node.rank_of(slot)));
        (lowest, winner) = select_unpredictable(
            score < lowest && is_eligible(member),
            (score, member),
            (lowest, winner),
        );
    }
    (lowest < Score::MAX).then_some(winner)
}

/// Finds every slot's winner. To save time, each node scores only its best slots, up to a
/// `max_score` that leaves few slots unclaimed. Those few are then settled by comparing all nodes.
fn lookup_table(nodes: &[Node]) -> Arc<[u16]> {
    let total_weight: f32 = nodes.iter().map(|node| 1.0 / node.inverse_weight).sum();
    let max_score = (nodes.len() as f32).ln() / total_weight;
    let mut base_scores = Vec::new();
    let mut slots = vec![(Score::MAX, None); SLOTS as usize];
    for (node, member) in nodes.iter().zip(0..=u16::MAX) {
        for rank in 0..SLOTS {
            if base_scores.len() == rank as usize {
                base_scores.push(base_score(rank));
            }
            if base_scores[rank as usize] * node.inverse_weight > max_score {
                break;
            }
            let (score, slot) =
                (node.score(base_scores[rank as usize]), node.slot_at(rank) as usize);
            if score < slots[slot].0 {
                slots[slot] = (score, Some(member));
            }
        }
    }
    let fallback = |slot| lowest_scoring(nodes, slot, |_| true).unwrap_or(0) as u16;
    (0..SLOTS).map(|slot| slots[slot as usize].1.unwrap_or_else(|| fallback(slot))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;

    #[test]
    fn base_scores_rise_with_the_rank_and_follow_the_logarithm() {
        assert!((1..SLOTS).all(|rank| base_score(rank - 1) < base_score(rank)));
        for rank in 0..SLOTS {
            let exact = -(1.0 - (f64::from(rank) + 0.5) / f64::from(SLOTS)).ln();
            assert!((f64::from(base_score(rank)) / exact - 1.0).abs() < 1e-5, "{rank}");
        }
    }

    #[test]
    fn the_lookup_table_agrees_with_comparing_scores() {
        let member = |n: u16| Member {
            name: format!("s{n}").into(),
            weight: (1 + n % 7 * n).into(),
            labels: Labels::default(),
        };
        let hash = Hash::new(&Vec::from_iter((0..100).map(member)), KeySource::Uri);
        for slot in (0..SLOTS).step_by(7) {
            let compared = lowest_scoring(&hash.nodes, slot, |_| true);
            assert_eq!(compared, Some(hash.lookup_table[slot as usize].into()));
        }
    }
}

//! `random`, `weighted-random` and `frequency-random`.

use std::sync::Arc;

use rand_distr::{Distribution, weighted::WeightedAliasIndex};

use crate::{
    balance::{Criterion, Member, PickContext, Strategy, pick_context::MAX_DRAWS},
    model::Tuning,
};

#[derive(Clone)]
pub struct Random;

impl Strategy for Random {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let (chosen, count) = (context.random_eligible(None)?, context.members().len());
        context.note_all(chosen, |_| 100.0 / count as f64);
        Some(chosen)
    }

    fn criterion(&self) -> Criterion {
        Criterion { rule: "Any server is as likely as the next.", measure: CHANCE }
    }
}

const CHANCE: &str = "chance in %";

/// Draws by weight in constant time. A retry draws among the remaining servers, so a request tries
/// servers in the order of a weighted shuffle.
#[derive(Clone)]
pub struct WeightedRandom {
    sampler: Arc<AliasSampler>,
    rule: &'static str,
}

impl WeightedRandom {
    pub fn by_weight(members: &[Member]) -> Self {
        let sampler =
            AliasSampler::new(members.iter().map(|member| member.weight.as_f64()).collect());
        Self { sampler, rule: "A server is drawn with a chance in proportion to its weight." }
    }

    pub fn by_frequency(members: &[Member], tuning: &Tuning) -> Self {
        let weights: Vec<_> = members.iter().map(|member| member.weight.as_f64()).collect();
        let rule = "The heaviest servers share most of the draws, and the others the rest.";
        Self { sampler: AliasSampler::new(frequency_chances(&weights, tuning)), rule }
    }
}

/// The heaviest `threshold` of the servers share `frequency` of the picks equally, and the others
/// share the rest.
pub fn frequency_chances(weights: &[f64], tuning: &Tuning) -> Vec<f64> {
    let mut ranked: Vec<usize> = (0..weights.len()).collect();
    ranked.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
    let (heavy, light) = ranked.split_at(tuning.threshold.of(weights.len()));
    let frequency = tuning.frequency.as_f64();
    // The chance is never 0, so that a light server is picked when no heavy server is eligible.
    let light_chance = (1.0 - frequency).max(1e-12) / light.len().max(1) as f64;
    let mut chances = vec![light_chance; weights.len()];
    for &index in heavy {
        chances[index] = frequency / heavy.len() as f64;
    }
    chances
}

impl Strategy for WeightedRandom {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let chosen = self.sampler.draw(context)?;
        context.note_all(chosen, |index| 100.0 * self.sampler.weights[index] / self.sampler.total);
        Some(chosen)
    }

    fn criterion(&self) -> Criterion {
        Criterion { rule: self.rule, measure: CHANCE }
    }
}

pub(super) struct AliasSampler {
    weights: Vec<f64>,
    total: f64,
    /// `None` only for invalid weights, which a list of members never has.
    table: Option<WeightedAliasIndex<f64>>,
}

impl AliasSampler {
    pub fn new(weights: Vec<f64>) -> Arc<Self> {
        let table = WeightedAliasIndex::new(weights.clone()).ok();
        Arc::new(Self { total: weights.iter().sum(), weights, table })
    }

    pub fn weight(&self, index: usize) -> f64 {
        self.weights[index]
    }

    pub fn draw(&self, context: &mut PickContext<'_>) -> Option<usize> {
        for table in self.table.iter().cycle().take(MAX_DRAWS) {
            let index = table.sample(context.rng());
            if context.is_eligible(index) {
                return Some(index);
            }
        }
        context.draw_by_weight(|index| self.weights[index])
    }
}

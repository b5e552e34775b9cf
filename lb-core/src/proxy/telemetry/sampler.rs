//! The sample of recent requests.

use tokio::time::Instant;

use crate::{
    metrics::{RecentSamples, SampleLimiter},
    model::SampledRequest,
};

/// All workers share it.
pub(crate) struct RequestSampler {
    /// Two allowances, so that a rare failure is not crowded out by successes.
    plain: SampleLimiter<100>,
    troubled: SampleLimiter<100>,
    pub recent: RecentSamples<SampledRequest, 500>,
    epoch: Instant,
}

impl Default for RequestSampler {
    fn default() -> Self {
        let (plain, troubled, recent) = Default::default();
        Self { plain, troubled, recent, epoch: Instant::now() }
    }
}

impl RequestSampler {
    /// Whether a request that is answered now is to be in it.
    pub fn wants(&self, is_troubled: bool, now: Instant) -> bool {
        let pace = if is_troubled { &self.troubled } else { &self.plain };
        pace.is_due((now - self.epoch).as_millis() as u64)
    }
}

//! The sample of recent requests that the dashboard shows. All workers share it.

use tokio::time::Instant;

use crate::{
    metrics::{RecentSamples, SampleLimiter},
    model::SampledRequest,
};

pub(crate) struct RequestSampler {
    /// Failures have their own limiter, so that successes do not crowd out a rare failure.
    successes: SampleLimiter<100>,
    failures: SampleLimiter<100>,
    pub recent: RecentSamples<SampledRequest, 500>,
    epoch: Instant,
}

impl Default for RequestSampler {
    fn default() -> Self {
        let (successes, failures, recent) = Default::default();
        Self { successes, failures, recent, epoch: Instant::now() }
    }
}

impl RequestSampler {
    /// Whether to sample a request that is answered at `now`.
    pub(super) fn is_due(&self, is_failure: bool, now: Instant) -> bool {
        let limiter = if is_failure { &self.failures } else { &self.successes };
        limiter.is_due((now - self.epoch).as_millis() as u64)
    }
}

//! A pool's settings, as the file and the API write them.

mod edits;
mod forwarding;
mod resilience;
mod section;
mod sticky;

pub use edits::PoolEdits;
pub use forwarding::{Forwarding, HostHeader, ProxyProtocol};
pub use resilience::{Breaker, BreakerKeys, Queue, QueueKeys, Retry, RetryKeys, SlowStart};
pub use section::Section;
use serde::{Deserialize, Deserializer, Serialize};
pub use sticky::{Sticky, StickyKeys};

use super::{DeclaredServer, PoolTls, Protocol, TimeoutSettings, Timeouts};
use crate::model::{
    Fraction, HeaderName, HealthSettings, PoolName, StrategyName, Switch, Tuning, WhenExhausted,
};

/// A pool's settings. A key that is not set has its default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a section with `servers`, `strategy` or `health`")]
pub struct PoolConfig {
    pub strategy: Option<StrategyName>,
    #[serde(deserialize_with = "empty_as_default", skip_serializing)]
    #[cfg_attr(feature = "schema", schemars(skip))]
    pub servers: Vec<DeclaredServer>,
    #[serde(deserialize_with = "empty_as_default")]
    pub health: HealthSettings,
    pub threshold: Option<Fraction>,
    pub frequency: Option<Fraction>,
    pub hash_header: Option<HeaderName>,
    pub invert_weights: Option<Switch>,
    pub max_share: Option<Fraction>,
    pub when_exhausted: Option<WhenExhausted>,
    pub sticky: Option<Section<StickyKeys>>,
    pub protocol: Option<Protocol>,
    pub host_header: Option<HostHeader>,
    /// TLS to the pool's servers. Only the config file can set it.
    pub tls: Option<PoolTls>,
    pub send_proxy: Option<ProxyProtocol>,
    pub backend_header: Option<Switch>,
    pub timeouts: Option<TimeoutSettings>,
    pub retry: Option<Section<RetryKeys>>,
    pub breaker: Option<Section<BreakerKeys>>,
    pub queue: Option<Section<QueueKeys>>,
    pub slow_start: Option<SlowStart>,
}

impl PoolConfig {
    pub fn tuning(&self) -> Tuning {
        let defaults = Tuning::default();
        Tuning {
            invert_weights: self.invert_weights.unwrap_or_default().0,
            max_share: self.max_share.unwrap_or(defaults.max_share),
            threshold: self.threshold.unwrap_or(defaults.threshold),
            frequency: self.frequency.unwrap_or(defaults.frequency),
            hash_header: self.hash_header.clone().unwrap_or(defaults.hash_header),
        }
    }

    pub fn forwarding(&self, name: &PoolName) -> Forwarding {
        Forwarding {
            protocol: self.protocol.unwrap_or_default(),
            send_proxy: self.send_proxy.unwrap_or_default(),
            host_header: self.host_header.clone().unwrap_or_default(),
            backend_header: self.backend_header.unwrap_or_default().0,
            timeouts: self.timeouts.unwrap_or_default().over(Timeouts::default()),
            retry: self.retry.as_ref().map(Retry::from).unwrap_or_default(),
            breaker: self.breaker.as_ref().map(Breaker::from).unwrap_or_default(),
            queue: self.queue.as_ref().map(Queue::from).unwrap_or_default(),
            slow_start: self.slow_start.unwrap_or_default(),
            when_exhausted: self.when_exhausted.unwrap_or_default(),
            sticky: self.sticky.as_ref().and_then(Section::keys).map(|keys| keys.resolve(name)),
        }
    }
}

fn empty_as_default<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
    input: D,
) -> Result<T, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}

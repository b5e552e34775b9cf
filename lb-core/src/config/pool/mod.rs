//! A pool's settings, as the file and the API write them.

mod edits;
mod forwarding;
mod list;
mod resilience;
mod section;
mod sticky;

pub use edits::PoolEdits;
pub use forwarding::{Forwarding, ForwardingPolicy, HostHeader, ProxyProtocol};
pub(super) use list::PoolList;
pub use resilience::{Breaker, BreakerKeys, Queue, QueueKeys, Retry, RetryKeys, SlowStart};
pub use section::Section;
use serde::{Deserialize, Deserializer, Serialize};
pub use sticky::{Sticky, StickyKeys};

use super::{DeclaredServer, PoolTls, Protocol, TimeoutSettings, Timeouts};
use crate::model::{
    Fraction, HeaderName, HealthSettings, PoolName, StrategyName, Switch, Tuning, WhenExhausted,
};

/// Declares [`PoolSettings`] and the released [`PoolConfig`] from one list of keys. `PoolConfig`
/// cannot grow, so a new key goes under `added`.
macro_rules! pool_keys {
    (
        released { $($(#[$meta:meta])* $key:ident: $type:ty,)+ }
        added { $($(#[$added_meta:meta])* $added:ident: $added_type:ty,)+ }
    ) => {
        /// A pool's settings. A key that is not set has its default.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "PoolConfig"))]
        #[serde(default, deny_unknown_fields)]
        #[serde(expecting = "a section with `servers`, `strategy` or `health`")]
        #[non_exhaustive]
        pub struct PoolSettings {
            $($(#[$meta])* pub $key: $type,)+
            $($(#[$added_meta])* pub $added: $added_type,)+
        }

        /// The part of a pool's [`PoolSettings`] that a [`Config`](super::Config) holds.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(default, deny_unknown_fields)]
        #[serde(expecting = "a section with `servers`, `strategy` or `health`")]
        pub struct PoolConfig {
            $($(#[$meta])* pub $key: $type,)+
        }

        /// The part of a pool's [`PoolSettings`] that [`PoolConfig`] has no fields for.
        #[derive(Clone, Debug, Default, PartialEq, Serialize)]
        pub(super) struct AddedPoolKeys {
            $($added: $added_type,)+
        }

        impl PoolSettings {
            pub(super) fn join(released: PoolConfig, added: AddedPoolKeys) -> Self {
                Self { $($key: released.$key,)+ $($added: added.$added,)+ }
            }

            pub(super) fn split(self) -> (PoolConfig, AddedPoolKeys) {
                (PoolConfig { $($key: self.$key,)+ }, AddedPoolKeys { $($added: self.$added,)+ })
            }
        }
    };
}

pool_keys! {
    released {
        strategy: Option<StrategyName>,
        #[serde(deserialize_with = "empty_as_default", skip_serializing)]
        #[cfg_attr(feature = "schema", schemars(skip))]
        servers: Vec<DeclaredServer>,
        #[serde(deserialize_with = "empty_as_default")]
        health: HealthSettings,
        threshold: Option<Fraction>,
        frequency: Option<Fraction>,
        hash_header: Option<HeaderName>,
        invert_weights: Option<Switch>,
        max_share: Option<Fraction>,
        when_exhausted: Option<WhenExhausted>,
        sticky: Option<Section<StickyKeys>>,
        protocol: Option<Protocol>,
        host_header: Option<HostHeader>,
        /// TLS to the pool's servers. Only the config file can set it.
        tls: Option<PoolTls>,
        send_proxy: Option<ProxyProtocol>,
        backend_header: Option<Switch>,
        timeouts: Option<TimeoutSettings>,
        retry: Option<Section<RetryKeys>>,
        breaker: Option<Section<BreakerKeys>>,
        queue: Option<Section<QueueKeys>>,
        slow_start: Option<SlowStart>,
    }
    added {
        /// Whether requests get a `Via` header.
        via: Option<Switch>,
    }
}

impl From<PoolConfig> for PoolSettings {
    fn from(released: PoolConfig) -> Self {
        Self::join(released, AddedPoolKeys::default())
    }
}

impl From<PoolSettings> for PoolConfig {
    fn from(settings: PoolSettings) -> Self {
        settings.split().0
    }
}

impl PoolSettings {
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

    pub fn forwarding(&self, name: &PoolName) -> ForwardingPolicy {
        let released = Forwarding {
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
        };
        let retry = self.retry.as_ref().and_then(Section::keys);
        ForwardingPolicy {
            released,
            adds_via: self.via != Some(Switch(false)),
            retries_on_timeout: retry.is_none_or(RetryKeys::retries_on_timeout),
        }
    }
}

fn empty_as_default<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
    input: D,
) -> Result<T, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}

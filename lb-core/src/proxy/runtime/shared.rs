//! What all workers share.

use std::sync::{Arc, mpsc::SyncSender};

use arc_swap::ArcSwap;

use super::admission::ConnectionLimit;
use crate::{
    config::Config,
    metrics::Gauge,
    proxy::{
        pipeline::RateLimiter,
        settings::{Settings, SharedSettings},
        telemetry::{AccessRecord, RequestSampler},
    },
    registry::Registry,
    upstream::Snapshot,
};

pub(super) struct Shared {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub settings: SharedSettings,
    pub connection_limit: ConnectionLimit,
    pub rate_limiter: Arc<RateLimiter>,
    pub sampler: Arc<RequestSampler>,
    pub access_log: SyncSender<Box<AccessRecord>>,
    pub udp_flows: Gauge,
}

impl Shared {
    pub fn new(
        config: &Config,
        registry: &Registry,
        access_log: SyncSender<Box<AccessRecord>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            snapshots: registry.snapshots(),
            settings: Arc::new(ArcSwap::from_pointee(Settings::new(config, None))),
            connection_limit: ConnectionLimit::new(config.max_connections),
            rate_limiter: Arc::default(),
            sampler: Arc::default(),
            access_log,
            udp_flows: Gauge::default(),
        })
    }
}

//! What all workers have in common.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU16, AtomicU32},
        mpsc::SyncSender,
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use rustls::ServerConfig;

use super::{
    pipeline::rate_limiter::RateLimiter,
    runtime::admission::ConnectionLimit,
    telemetry::{access_log::AccessRecord, sampler::RequestSampler},
};
use crate::{
    config::{AccessSink, Config, RateLimits, Redirect, TrustedProxies},
    registry::Registry,
    upstream::Snapshot,
};

pub(crate) struct Shared {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub settings: Arc<ArcSwap<Settings>>,
    pub sampler: RequestSampler,
    pub connection_limit: ConnectionLimit,
    pub limiter: RateLimiter,
    pub access: SyncSender<Box<AccessRecord>>,
    /// 0 with no HTTPS listener.
    pub https_port: AtomicU16,
    /// Counts UDP flows.
    pub flows: Arc<AtomicU32>,
}

/// The settings that hold for every request, whatever its route.
pub(crate) struct Settings {
    pub trusted_proxies: TrustedProxies,
    pub rate_limit: RateLimits,
    pub reserved_cookie: Option<String>,
    pub logs_access: bool,
    pub proxy_protocol: bool,
    pub tls: Option<TlsSettings>,
    pub redirect: Redirect,
}

#[derive(Clone)]
pub(crate) struct TlsSettings {
    pub config: Arc<ServerConfig>,
    pub handshake_timeout: Duration,
    pub expects_header: bool,
}

impl Settings {
    pub fn of(config: &Config) -> Arc<Self> {
        Arc::new(Self {
            trusted_proxies: config.trusted_proxies.clone(),
            rate_limit: config.rate_limit.clone(),
            reserved_cookie: config.reserved.cookie.clone(),
            logs_access: config.access_log.sink != AccessSink::Off,
            proxy_protocol: config.proxy_protocol,
            tls: config.tls.as_ref().zip(config.keyring.proxy.clone()).map(|(tls, config)| {
                TlsSettings {
                    config,
                    handshake_timeout: tls.handshake_timeout(),
                    expects_header: tls.expects_header(),
                }
            }),
            redirect: config.tls.as_ref().and_then(|tls| tls.redirect).unwrap_or_default(),
        })
    }
}

impl Shared {
    pub fn new(
        config: &Config,
        registry: &Registry,
        access: SyncSender<Box<AccessRecord>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            snapshots: registry.snapshots(),
            settings: Arc::new(Settings::of(config).into()),
            sampler: RequestSampler::default(),
            connection_limit: ConnectionLimit::new(config.max_connections),
            limiter: RateLimiter::default(),
            access,
            https_port: AtomicU16::new(0),
            flows: Arc::default(),
        })
    }
}

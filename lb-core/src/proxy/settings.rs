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
    pipeline::rate_limiter::Limiter,
    runtime::admission::Admission,
    telemetry::{access_log::AccessRecord, sampler::Tail},
};
use crate::{
    config::{AccessSink, Config, RateLimits, Redirect, TrustedProxies},
    registry::Registry,
    upstream::Snapshot,
};

pub(crate) struct Shared {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub rules: Arc<ArcSwap<Rules>>,
    pub tail: Tail,
    pub admission: Admission,
    pub limiter: Limiter,
    pub access: SyncSender<Box<AccessRecord>>,
    /// 0 with no HTTPS listener.
    pub https_port: AtomicU16,
    /// Counts UDP flows.
    pub flows: Arc<AtomicU32>,
}

/// The settings that hold for every request, whatever its route.
pub(crate) struct Rules {
    pub trusted_proxies: TrustedProxies,
    pub rate_limit: RateLimits,
    pub reserved_cookie: Option<String>,
    pub logs_access: bool,
    pub proxy_protocol: bool,
    pub tls: Option<TlsRules>,
    pub redirect: Redirect,
}

#[derive(Clone)]
pub(crate) struct TlsRules {
    pub config: Arc<ServerConfig>,
    pub handshake_timeout: Duration,
    pub expects_header: bool,
}

impl Rules {
    pub fn of(config: &Config) -> Arc<Self> {
        Arc::new(Self {
            trusted_proxies: config.trusted_proxies.clone(),
            rate_limit: config.rate_limit.clone(),
            reserved_cookie: config.reserved.cookie.clone(),
            logs_access: config.access_log.sink != AccessSink::Off,
            proxy_protocol: config.proxy_protocol,
            tls: config.tls.as_ref().zip(config.keyring.proxy.clone()).map(|(tls, config)| {
                TlsRules {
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
            rules: Arc::new(Rules::of(config).into()),
            tail: Tail::default(),
            admission: Admission::new(config.max_connections),
            limiter: Limiter::default(),
            access,
            https_port: AtomicU16::new(0),
            flows: Arc::default(),
        })
    }
}

//! The settings that apply to every connection and request, whatever its route.
//!
//! Routes and pools come from the registry's snapshot. These settings come straight from the config,
//! and a reload replaces them.

use std::{cell::RefCell, sync::Arc, time::Duration};

use arc_swap::{ArcSwap, Cache};
use rustls::ServerConfig;

use crate::{
    config::{AccessSink, Config, RateLimits, Redirect},
    http::request::RewriteRules,
};

#[derive(Clone)]
pub(super) struct Settings {
    pub rewrite: RewriteRules,
    pub rate_limit: RateLimits,
    pub logs_access: bool,
    /// Trusted proxies begin each connection to the main listener with a PROXY header.
    pub proxy_protocol: bool,
    pub tls: Option<TlsSettings>,
    pub redirect: Redirect,
    /// The port that the HTTPS listener is bound to. The config may say 0, so the port is known only
    /// once the listener exists.
    pub https_port: Option<u16>,
}

#[derive(Clone)]
pub(super) struct TlsSettings {
    pub config: Arc<ServerConfig>,
    pub handshake_timeout: Duration,
    /// Trusted proxies send a PROXY header before the TLS handshake.
    pub proxy_protocol: bool,
}

impl Settings {
    pub fn new(config: &Config, https_port: Option<u16>) -> Self {
        let tls = config.tls.as_ref().zip(config.keyring.proxy.clone());
        Self {
            rewrite: RewriteRules {
                trusted_proxies: config.trusted_proxies.clone(),
                reserved_cookie: config.reserved.cookie.clone(),
            },
            rate_limit: config.rate_limit.clone(),
            logs_access: config.access_log.sink != AccessSink::Off,
            proxy_protocol: config.proxy_protocol,
            tls: tls.map(|(tls, config)| TlsSettings {
                config,
                handshake_timeout: tls.handshake_timeout(),
                proxy_protocol: tls.expects_header(),
            }),
            redirect: config.tls.as_ref().and_then(|tls| tls.redirect).unwrap_or_default(),
            https_port,
        }
    }
}

pub(super) type SharedSettings = Arc<ArcSwap<Settings>>;

/// One thread's view of the [`SharedSettings`]. Reading it writes to no shared memory.
pub(super) struct SettingsCache(RefCell<Cache<SharedSettings, Arc<Settings>>>);

impl SettingsCache {
    pub fn new(settings: &SharedSettings) -> Self {
        Self(RefCell::new(Cache::new(settings.clone())))
    }

    /// Calls `read` with the current settings. `read` must not call this method again.
    pub fn with<T>(&self, read: impl FnOnce(&Arc<Settings>) -> T) -> T {
        read(self.0.borrow_mut().load())
    }
}

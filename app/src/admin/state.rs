//! The state that the admin server's handlers share.

use std::sync::{Arc, Mutex, atomic::Ordering::Relaxed};

use lb_core::{
    config::{CertificateStore, Config},
    proxy::Proxy,
    registry::Registry,
};
use stub_sdk::{Balancer, StubInfo};

use super::{
    access::{Access, Role, Tokens},
    lab::{Lab, NewStub},
    listeners::Listeners,
    lock::lock,
    process::Process,
};

pub struct Admin {
    pub registry: Registry,
    pub proxy: Proxy,
    pub listeners: Listeners,
    pub access: Arc<Access>,
    pub lab: Lab,
    pub process: Process,
    certificate_store: Mutex<Arc<CertificateStore>>,
}

/// The extractor through which a handler gets [`Admin`].
pub type AdminState = axum::extract::State<Arc<Admin>>;

impl Admin {
    pub fn new(
        registry: Registry,
        proxy: Proxy,
        listeners: Listeners,
        tokens: Tokens,
        process: Process,
    ) -> Arc<Self> {
        let access = Access::new(tokens, registry.secret("sessions"), listeners.session_cookie());
        let (access, lab, certificate_store) = (Arc::new(access), Lab::default(), Mutex::default());
        Arc::new(Self { registry, proxy, listeners, access, lab, process, certificate_store })
    }

    /// Applies the lab switch and the certificates from `config`. Tokens are set separately.
    pub fn apply_config(&self, config: &Config) {
        self.lab.set_on(config.stubs != Some(false));
        *lock(&self.certificate_store) = Arc::new(config.keyring.clone());
    }

    pub(super) fn certificate_store(&self) -> Arc<CertificateStore> {
        lock(&self.certificate_store).clone()
    }

    /// The number of requests that are missing from the access log.
    pub(super) fn dropped_access_records(&self) -> u64 {
        self.proxy.dropped_access_records() + self.process.unwritten.load(Relaxed)
    }

    pub async fn spawn_stub(&self, new: NewStub) -> Result<StubInfo, stub_sdk::Error> {
        self.lab.spawn_stub(&self.as_balancer()?, new).await
    }

    /// The address and token with which stubs and drills call this balancer's API.
    pub(super) fn as_balancer(&self) -> Result<Balancer, stub_sdk::Error> {
        let token = self.access.tokens().of(Role::Admin).map(|token| token.reveal().to_owned());
        Ok(Balancer { admin: self.listeners.admin_url().parse()?, token })
    }
}

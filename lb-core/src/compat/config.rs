//! Deprecated names in [`crate::config`].

use std::{io, path::Path, sync::Arc};

use rustls::{ClientConfig, pki_types::ServerName};

#[deprecated(note = "use `AddressDenied`")]
pub use crate::config::AddressDenied as Barred;
#[deprecated(note = "use `RateLimitAlgorithm`")]
pub use crate::config::RateLimitAlgorithm as Metering;
#[deprecated(note = "use `RateLimitKey`")]
pub use crate::config::RateLimitKey as Counted;
use crate::{
    config::{
        CertificateStore, ClientTls, Database, Fields, Forwarding, PoolConfig, PoolEdits,
        PoolSettings, Protocol,
    },
    model::{FieldError, Host, InvalidValue, PoolName, Tuning},
};

#[deprecated(note = "use `CertificateStore`")]
pub type Keyring = CertificateStore;

impl ClientTls {
    #[deprecated(note = "use `client_config`")]
    pub fn terms(
        &self,
        host: &Host,
        protocol: Protocol,
    ) -> io::Result<(Arc<ClientConfig>, ServerName<'static>)> {
        self.client_config(host, protocol)
    }
}

impl Database {
    #[deprecated(note = "use `from_path`")]
    pub fn named(path: &Path) -> Result<Self, InvalidValue> {
        Self::from_path(path)
    }

    #[deprecated(note = "use `canonicalize`")]
    pub fn located(&self) -> io::Result<Self> {
        self.canonicalize()
    }
}

impl PoolConfig {
    #[deprecated(note = "use `PoolSettings::tuning`")]
    pub fn tuning(&self) -> Tuning {
        PoolSettings::from(self.clone()).tuning()
    }

    #[deprecated(note = "use `PoolSettings::forwarding`")]
    pub fn forwarding(&self, name: &PoolName) -> Forwarding {
        Forwarding::clone(&PoolSettings::from(self.clone()).forwarding(name))
    }
}

impl PoolEdits {
    #[deprecated(note = "use `with_patch`")]
    pub fn patched(&self, file: &PoolConfig, patch: Fields) -> Result<Self, FieldError> {
        self.with_patch(&file.clone().into(), patch)
    }

    #[deprecated(note = "use `retained_by`")]
    pub fn surviving(&self, file: &PoolConfig) -> Self {
        self.retained_by(&file.clone().into())
    }

    #[deprecated(note = "use `apply_to`")]
    pub fn over(&self, file: &PoolConfig) -> (PoolConfig, Vec<FieldError>) {
        let (settings, rejected) = self.apply_to(&file.clone().into());
        (settings.into(), rejected)
    }
}

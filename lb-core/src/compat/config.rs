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
    config::{CertificateStore, ClientTls, Database, Protocol},
    model::{Host, InvalidValue},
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

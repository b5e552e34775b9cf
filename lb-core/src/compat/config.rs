//! Deprecated names in [`crate::config`].

use std::{io, sync::Arc};

use rustls::{ClientConfig, pki_types::ServerName};

#[deprecated(note = "use `AddressDenied`")]
pub use crate::config::AddressDenied as Barred;
#[deprecated(note = "use `RateLimitAlgorithm`")]
pub use crate::config::RateLimitAlgorithm as Metering;
#[deprecated(note = "use `RateLimitKey`")]
pub use crate::config::RateLimitKey as Counted;
use crate::{
    config::{ClientTls, Protocol},
    model::Host,
};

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

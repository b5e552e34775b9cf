//! TLS settings, and the certificates and keys that they name.

mod certificate_store;
mod client;
mod pem;
mod server;
pub(super) mod signature;

use std::{
    path::PathBuf,
    str::FromStr,
    sync::{Arc, LazyLock},
    time::Duration,
};

pub use certificate_store::CertificateStore;
pub use client::ClientTls;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use serde::{Deserialize, Serialize};
pub(crate) use signature::KeyError;

use super::{ListenAddr, keyword_enum};
use crate::model::{
    ConfigDuration, Host, InvalidValue, Port, Shorthand, Switch, deserialize_from_str,
    deserialize_shorthand,
};

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section with `listen` and `certificates`")]
pub struct TlsConfig {
    pub listen: Option<ListenAddr>,
    #[serde(default)]
    pub certificates: Vec<CertificateFiles>,
    pub min_version: Option<TlsVersion>,
    handshake_timeout: Option<ConfigDuration>,
    pub redirect: Option<Redirect>,
    proxy_protocol: Option<Switch>,
}

impl TlsConfig {
    pub fn handshake_timeout(&self) -> Duration {
        self.handshake_timeout.map_or(Duration::from_secs(10), ConfigDuration::get)
    }

    /// Whether connections from trusted proxies begin with a PROXY header.
    pub fn expects_header(&self) -> bool {
        self.proxy_protocol == Some(Switch(true))
    }
}

keyword_enum!(TlsVersion, "1.2 or 1.3", { #[default] V12 = "1.2" | "tls1.2" | "tlsv1.2", V13 = "1.3" | "tls1.3" | "tlsv1.3" });

/// Whether plain HTTP requests are redirected to HTTPS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Redirect {
    #[default]
    Off,
    ToListener,
    /// Redirects to this public port, for when a proxy or NAT maps it to the listener's port.
    ToPort(Port),
}

impl FromStr for Redirect {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let switch = |Switch(on)| if on { Self::ToListener } else { Self::Off };
        let parsed = text.parse().map(switch).or_else(|_| text.parse().map(Self::ToPort));
        parsed.map_err(|_| {
            InvalidValue::new("write true, false, or the port that clients use, like 443")
        })
    }
}

deserialize_from_str!(Redirect, deserialize_any, "true, false or a port");

/// `{cert: FILE, key: FILE}`, or one file that holds both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateFiles {
    pub cert: PathBuf,
    pub key: Option<PathBuf>,
}

impl CertificateFiles {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.cert].into_iter().chain(&mut self.key)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CertificateKeys {
    cert: PathBuf,
    key: Option<PathBuf>,
}

impl Shorthand for CertificateFiles {
    const EXPECTED: &'static str = "a file's path, or a section with `cert` and `key`";
    type Long = CertificateKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        Ok(Self { cert: word.into(), key: None })
    }

    fn from_long(CertificateKeys { cert, key }: CertificateKeys) -> Result<Self, InvalidValue> {
        Ok(Self { cert, key })
    }
}

deserialize_shorthand!(CertificateFiles);

/// How a pool verifies its `https://` servers, and which client certificate it presents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(
    deny_unknown_fields,
    expecting = "a section such as {ca: ca.pem, server_name: api.internal}"
)]
pub struct PoolTls {
    /// CA certificates to trust instead of the system's roots.
    pub ca: Option<PathBuf>,
    /// The name to send and verify instead of each server's own host.
    pub server_name: Option<Host>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub verify: Option<Switch>,
}

impl PoolTls {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.ca.iter_mut().chain(&mut self.cert).chain(&mut self.key)
    }
}

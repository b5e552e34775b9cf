//! Listeners and their certificates, as the API and the dashboard show them.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{PoolName, Scheme, Timestamp};

/// Certificates are usually renewed 30 days before they expire. With only 14 days left, renewal has
/// been failing for a while.
const EXPIRY_WARNING_PERIOD: Duration = Duration::from_secs(14 * DAY);
const DAY: u64 = 24 * 60 * 60;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ListenerView {
    pub protocol: Scheme,
    pub address: SocketAddr,
    /// The pool of a TCP or UDP listener. An HTTP listener has none, because routes choose its
    /// pools.
    pub pool: Option<PoolName>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CertificateView {
    /// The certificate's key path in the config file, such as `tls.certificates[0]`.
    pub setting: String,
    pub file: String,
    pub names: Vec<String>,
    pub expires_at: Timestamp,
}

impl CertificateView {
    pub fn name(&self) -> &str {
        self.names.first().unwrap_or(&self.file)
    }

    pub fn expires_soon(&self, now: Timestamp) -> bool {
        self.expires_at.since(now) < EXPIRY_WARNING_PERIOD
    }

    /// Returns text such as "expires in 30 days".
    pub fn describe_expiry(&self, now: Timestamp) -> String {
        match self.expires_at.since(now).as_secs() {
            0 => "has expired".to_owned(),
            1..DAY => "expires within a day".to_owned(),
            seconds if seconds < 2 * DAY => "expires in 1 day".to_owned(),
            seconds => format!("expires in {} days", seconds / DAY),
        }
    }

    pub fn warning(&self, now: Timestamp) -> Option<String> {
        let (name, file, expiry) = (self.name(), &self.file, self.describe_expiry(now));
        self.expires_soon(now)
            .then(|| format!("the certificate for {name} {expiry}; renew {file}, and reload"))
    }
}

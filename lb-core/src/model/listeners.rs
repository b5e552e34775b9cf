//! What the balancer shows to the network: its listeners and its certificates.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{PoolName, Scheme, Timestamp};

/// Renewal is usually due 30 days before the end, so by then it has been failing for a while.
const EXPIRY_WARNING_PERIOD: Duration = Duration::from_secs(14 * DAY);
const DAY: u64 = 24 * 60 * 60;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ListenerView {
    pub protocol: Scheme,
    pub address: SocketAddr,
    /// Of a stream. Requests go by the routes.
    pub pool: Option<PoolName>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CertificateView {
    /// Its place in the config file, such as `tls.certificates[0]`.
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

    /// Like "expires in 30 days".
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

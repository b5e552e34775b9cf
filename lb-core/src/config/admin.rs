//! The `admin` and `register` sections: who may use the admin API, and which servers may register.

use std::{net::SocketAddr, path::PathBuf};

use serde::Deserialize;

use super::{CertificateFiles, ListenAddr, Network, list::OneOrMore};
use crate::model::{InvalidValue, PoolName, Shorthand, deserialize_shorthand};

/// `admin: {listen: ADDR}`, or just the address. The config file names token files, and never holds
/// a token.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AdminConfig {
    pub listen: Option<ListenAddr>,
    pub token_file: Option<PathBuf>,
    pub read_token_file: Option<PathBuf>,
    pub tls: Option<CertificateFiles>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AdminKeys {
    listen: Option<ListenAddr>,
    token_file: Option<PathBuf>,
    read_token_file: Option<PathBuf>,
    tls: Option<CertificateFiles>,
}

impl Shorthand for AdminConfig {
    const EXPECTED: &'static str = "a section with `listen`";
    type Long = AdminKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        Ok(Self { listen: Some(word.parse()?), ..Self::default() })
    }

    fn from_long(keys: AdminKeys) -> Result<Self, InvalidValue> {
        let AdminKeys { listen, token_file, read_token_file, tls } = keys;
        Ok(Self { listen, token_file, read_token_file, tls })
    }
}

deserialize_shorthand!(AdminConfig);

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "RegisterKeys")]
pub struct RegisterConfig {
    /// The networks in which servers may register.
    pub allow: Option<Vec<Network>>,
    pub token_file: Option<PathBuf>,
    /// The only pools that the register-only token may use.
    pub token_pools: Option<Vec<PoolName>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section such as {allow: [10.0.0.0/8]}")]
struct RegisterKeys {
    allow: Option<OneOrMore<Network>>,
    token_file: Option<PathBuf>,
    token_pools: Option<OneOrMore<PoolName>>,
}

impl From<RegisterKeys> for RegisterConfig {
    fn from(RegisterKeys { allow, token_file, token_pools }: RegisterKeys) -> Self {
        Self { allow: allow.map(Vec::from), token_file, token_pools: token_pools.map(Vec::from) }
    }
}

/// Addresses and a cookie that the embedding program keeps away from servers. The config file
/// cannot set them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reserved {
    /// The balancer's own listeners. No server may have one of these addresses.
    pub listeners: Vec<SocketAddr>,
    /// The name of a cookie that is removed from requests. Browsers send a host's cookies to all of
    /// its ports, so an operator's session cookie would otherwise reach the servers.
    pub cookie: Option<String>,
}

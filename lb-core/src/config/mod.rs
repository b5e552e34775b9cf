//! Parses and validates the config file. Other modules use only the resulting types.

mod address_rule;
mod admin;
mod balancer;
mod database;
mod file;
mod list;
mod listen;
mod pool;
mod process;
mod protocol;
mod rate_limit;
mod route;
mod stream;
mod timeouts;
mod tls;
mod trusted_proxies;

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
    time::SystemTime,
};

use lb_input::{FileErrorExt, keyword_enum, yaml};

pub use address_rule::{AddressDenied, AddressRule};
pub use admin::{AdminConfig, RegisterConfig, Reserved};
pub use balancer::BalancerConfig;
pub(crate) use database::{
    ConnectionSettings, Encryption, Environment, PostgresAddress, PostgresHost, SessionTarget,
    TcpOptions,
};
pub use database::{Database, PostgresUrl};
pub use listen::{ListenAddr, Workers};
pub use pool::{
    Breaker, BreakerKeys, Forwarding, ForwardingPolicy, HostHeader, PoolConfig, PoolEdits,
    PoolSettings, ProxyProtocol, Queue, QueueKeys, Retry, RetryKeys, Section, SlowStart, Sticky,
    StickyKeys,
};
pub use process::{
    AccessFormat, AccessLogConfig, AccessSink, Grace, LogConfig, LogFormat, LogLevel,
};
pub use protocol::Protocol;
pub use rate_limit::{RateLimit, RateLimitAlgorithm, RateLimitKey, RateLimits};
pub use route::{
    HeaderEdits, PathPrefix, Route, RouteChange, RouteError, RouteList, RouteRequest, RouteTable,
};
pub use stream::{Endpoint, MAX_STREAMS, Service, Stream, Transport};
pub use timeouts::{TimeoutSettings, Timeouts};
pub(crate) use tls::KeyError;
pub use tls::{
    CertificateFiles, CertificateStore, ClientTls, PoolTls, Redirect, TlsConfig, TlsVersion,
};
pub use trusted_proxies::{Network, TrustedProxies};

pub use crate::compat::config::*;
pub use lb_input::{
    ADMIN_PORT, Fields, FileError as ConfigError, admin_url, decode_text, from_fields,
    read_at_most, to_fields,
};

use crate::model::{
    Count, FieldError, InvalidValue, NodeName, PoolName, ServerId, ServerSpec, ServerUrl, Switch,
};

/// The maximum number of servers in one balancer, including evicted servers.
pub const MAX_SERVERS: usize = 20_000;
/// The maximum number of pools in one balancer.
pub const MAX_POOLS: usize = 1_000;
pub const MAX_ROUTES: usize = 1_000;

/// The parsed config file. A setting that is `None` comes from a flag, an environment variable or
/// its default. This struct cannot grow, so [`BalancerConfig`] holds the newer keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub listen: Option<ListenAddr>,
    pub admin: AdminConfig,
    pub register: RegisterConfig,
    pub tls: Option<TlsConfig>,
    /// The certificates and keys that the config file names. [`Self::load`] reads them, but
    /// [`Self::parse`] does not.
    pub keyring: CertificateStore,
    pub streams: Vec<Stream>,
    /// Connections to `listen` from trusted proxies begin with a PROXY header.
    pub proxy_protocol: bool,
    pub database: Option<Database>,
    /// This node's name among the balancers that share a PostgreSQL database.
    pub node: Option<NodeName>,
    pub workers: Option<Workers>,
    /// The maximum number of client connections that are open at once.
    pub max_connections: Option<Count>,
    pub trusted_proxies: TrustedProxies,
    /// Limits that apply to every request that reaches a pool, in addition to the limits of its route.
    pub rate_limit: RateLimits,
    pub log: LogConfig,
    pub access_log: AccessLogConfig,
    pub pid_file: Option<PathBuf>,
    pub grace: Grace,
    pub reserved: Reserved,
    /// Whether the embedding program may run stub servers. The library itself does not use this
    /// setting.
    pub stubs: Option<bool>,
    pub pools: BTreeMap<PoolName, PoolConfig>,
    pub routes: Vec<Route>,
}

/// A server from the file or a flag.
#[derive(Clone, Debug, PartialEq)]
pub struct DeclaredServer {
    pub id: Option<ServerId>,
    pub spec: ServerSpec,
    pub drain: bool,
}

impl DeclaredServer {
    /// A server of weight 1 in the default pool.
    pub fn new(url: ServerUrl) -> Self {
        let url = url.replace_unspecified_host(std::net::Ipv4Addr::LOCALHOST.into());
        Self { id: None, spec: ServerSpec::new(url), drain: false }
    }
}

impl Config {
    /// Like [`BalancerConfig::load`], but refuses a file with a key that `Config` cannot hold.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        BalancerConfig::load(path)?.into_released().map_err(|error| error.in_file(path))
    }

    /// Like [`BalancerConfig::parse`], but refuses a file with a key that `Config` cannot hold.
    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        BalancerConfig::parse(bytes)?.into_released()
    }

    fn resolve_relative_paths(&mut self, folder: &Path) {
        let access_log = match &mut self.access_log.sink {
            AccessSink::File(path) => Some(path),
            _ => None,
        };
        let database = match &mut self.database {
            Some(Database::File(path)) => Some(path),
            _ => None,
        };
        let paths = [
            database,
            self.admin.token_file.as_mut(),
            self.admin.read_token_file.as_mut(),
            self.register.token_file.as_mut(),
            self.pid_file.as_mut(),
            access_log,
        ];
        let served =
            self.tls.iter_mut().flat_map(|tls| &mut tls.certificates).chain(&mut self.admin.tls);
        let pool_tls = self.pools.values_mut().filter_map(|pool| pool.tls.as_mut());
        let certificates =
            served.flat_map(CertificateFiles::paths).chain(pool_tls.flat_map(PoolTls::paths));
        paths.into_iter().flatten().chain(certificates).for_each(|path| *path = folder.join(&path));
    }

    pub fn servers(&self) -> impl Iterator<Item = &DeclaredServer> {
        self.pools.values().flat_map(|pool| &pool.servers)
    }

    /// Describes settings that are valid, but are usually a mistake.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let is_used = |name| {
            Route::any_reaches(&self.routes, name) || self.streams.iter().any(|it| it.pool == *name)
        };
        let unrouted = self.pools.keys().filter(move |&name| !is_used(name));
        let skips_verification = |pool: &PoolConfig| {
            pool.tls.as_ref().is_some_and(|tls| tls.verify == Some(Switch(false)))
        };
        let unverified = self.pools.iter().filter(move |(_, pool)| skips_verification(pool));
        let unweighted = self.pools.iter().filter_map(|(name, pool)| {
            let strategy = pool.strategy.filter(|strategy| strategy.ignores_weights())?;
            let mut weights = pool.servers.iter().map(|it| it.spec.weight).filter(|it| !it.is_zero());
            let first = weights.next()?;
            weights.any(|weight| weight != first).then(|| {
                format!("pool {name} has weights, which {strategy} ignores; a weighted strategy heeds them")
            })
        });
        let now = SystemTime::now().into();
        (unrouted.map(|name| format!("pool {name} gets no traffic, since no route leads to it")))
            .chain(unverified.map(|(name, _)| {
                format!("pool {name} does not verify its servers, so anyone can pose as one")
            }))
            .chain(unweighted)
            .chain(self.keyring.certificates.iter().filter_map(move |it| it.warning(now)))
    }

    /// Checks the rules that span several values.
    pub fn check(&self) -> Result<(), FieldError> {
        pool::PoolList::check_counts(self.pools.len(), self.servers().count())
            .map_err(|error| error.in_field("pools"))?;
        self.check_streams()?;
        RouteTable::check(&self.routes)
            .map_err(|error| InvalidValue::new(error.to_string()).in_field("routes"))?;
        let mut ids = HashSet::new();
        for (name, pool) in &self.pools {
            let mut unnamed = HashSet::new();
            for (index, server) in pool.servers.iter().enumerate() {
                let advice = match &server.id {
                    Some(id) if !ids.insert(id) => format!("id {id} is used twice; rename one"),
                    None if !unnamed.insert(&server.spec.url) => format!(
                        "{} is listed twice; list it once, with a `weight` for a larger share",
                        server.spec.url
                    ),
                    _ => continue,
                };
                let field = format!("pools.{name}.servers[{index}]");
                return Err(InvalidValue::new(advice).in_field(field));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;

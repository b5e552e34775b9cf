//! The config file's top-level keys. Every section is an `Option`, so that an empty section counts
//! as absent.

use std::path::PathBuf;

use lb_input::FileErrorExt;
use serde::Deserialize;

use super::{
    AccessLogConfig, AdminConfig, BalancerConfig, CertificateStore, Config, ConfigError, Database,
    DeclaredServer, Grace, ListenAddr, LogConfig, MAX_ROUTES, MAX_SERVERS, RateLimits,
    RegisterConfig, Reserved, RouteError, RouteList, Stream, TlsConfig, TrustedProxies, Workers,
    pool::PoolList, yaml,
};
use crate::model::{
    Count, HealthSettings, InvalidValue, Labels, NodeName, Quota, ServerId, ServerSpec, ServerUrl,
    Shorthand, Switch, Weight, deserialize_shorthand,
};

pub(super) fn parse(text: &str) -> Result<BalancerConfig, ConfigError> {
    let document = yaml::Measured::new(text, yaml::Size::MAX)?;
    if let Some(routes) = document.list("routes").filter(|routes| routes.items > MAX_ROUTES) {
        let error = ConfigError::new(format!("routes: {}", RouteError::TooMany));
        return Err(error.at_line(Some(routes.line)));
    }
    // No list may be longer than a list of servers.
    let longest = document.longest_list();
    if longest.items > MAX_SERVERS {
        let advice = format!("this list is too long; keep to {MAX_SERVERS} items");
        return Err(ConfigError::new(advice).at_line(Some(longest.line)));
    }
    Ok(document.parse::<File>()?.unwrap_or_default().into())
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `listen` and `pools`")]
struct File {
    listen: Option<ListenAddr>,
    admin: Option<AdminConfig>,
    register: Option<RegisterConfig>,
    tls: Option<TlsConfig>,
    streams: Option<Vec<Stream>>,
    proxy_protocol: Option<Switch>,
    database: Option<Database>,
    node: Option<NodeName>,
    workers: Option<Workers>,
    max_connections: Option<Count>,
    trusted_proxies: Option<TrustedProxies>,
    rate_limit: Option<RateLimits>,
    log: Option<LogConfig>,
    access_log: Option<AccessLogConfig>,
    pid_file: Option<PathBuf>,
    grace: Option<Grace>,
    stubs: Option<Switch>,
    pools: Option<PoolList>,
    routes: Option<RouteList>,
}

impl From<File> for BalancerConfig {
    fn from(file: File) -> Self {
        let pools = file.pools.unwrap_or_default().0.into_iter().map(|(name, mut pool)| {
            for server in &mut pool.servers {
                server.spec.pool = name.clone();
            }
            let (released, added) = pool.split();
            ((name.clone(), released), (name, added))
        });
        let (pools, added_pool_keys) = pools.unzip();
        let released = Config {
            listen: file.listen,
            admin: file.admin.unwrap_or_default(),
            register: file.register.unwrap_or_default(),
            database: file.database,
            node: file.node,
            workers: file.workers,
            max_connections: file.max_connections,
            trusted_proxies: file.trusted_proxies.unwrap_or_default(),
            rate_limit: file.rate_limit.unwrap_or_default(),
            log: file.log.unwrap_or_default(),
            access_log: file.access_log.unwrap_or_default(),
            pid_file: file.pid_file,
            grace: file.grace.unwrap_or_default(),
            reserved: Reserved::default(),
            tls: file.tls,
            keyring: CertificateStore::default(),
            streams: file.streams.unwrap_or_default(),
            proxy_protocol: file.proxy_protocol.unwrap_or_default().0,
            stubs: file.stubs.map(|switch| switch.0),
            pools,
            routes: file.routes.unwrap_or_default().into(),
        };
        Self { released, added_pool_keys }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServerKeys {
    url: ServerUrl,
    id: Option<ServerId>,
    weight: Option<Weight>,
    backup: Option<Switch>,
    max_connections: Option<Count>,
    quota: Option<Quota>,
    drain: Option<Switch>,
    health: Option<HealthSettings>,
    labels: Option<Labels>,
}

impl Shorthand for DeclaredServer {
    const EXPECTED: &'static str = "a URL, or a section with `url`";
    type Long = ServerKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        word.parse().map(Self::new)
    }

    fn from_long(keys: ServerKeys) -> Result<Self, InvalidValue> {
        let spec = ServerSpec {
            weight: keys.weight.unwrap_or_default(),
            backup: keys.backup.unwrap_or_default().0,
            max_connections: keys.max_connections,
            quota: keys.quota,
            health: keys.health.unwrap_or_default(),
            labels: keys.labels.unwrap_or_default(),
            ..Self::new(keys.url).spec
        };
        Ok(Self { id: keys.id, spec, drain: keys.drain.unwrap_or_default().0 })
    }
}

deserialize_shorthand!(DeclaredServer);

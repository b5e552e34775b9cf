//! Merges the settings. A flag overrides an environment variable, which overrides the config file.

use std::{
    ffi::OsString,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use lb_core::{
    config::{
        ADMIN_PORT, BalancerConfig, Config, Database, DeclaredServer, Endpoint, ListenAddr,
        Reserved, Transport, Workers,
    },
    model::{FieldError, Host, PoolName, Source, Switch},
    proxy::Listener,
    upstream::AddressPolicy,
};

use super::{demo, error::StartError};
use crate::{
    admin::{Listeners, Role, Tokens},
    cli::{
        args::ServeArgs,
        variables::{ValueList, Variables, read_token},
    },
};

pub struct Settings {
    /// The configured addresses, in which a port may be 0.
    pub listeners: Listeners,
    pub file: Option<PathBuf>,
    pub database: Database,
    pub workers: Workers,
    pub tokens: Tokens,
    pub demo: bool,
    /// The config file, with the flags and variables applied.
    pub config: BalancerConfig,
}

impl Settings {
    pub fn resolve(
        args: ServeArgs,
        variables: &Variables<impl Fn(&str) -> Option<OsString>>,
    ) -> Result<Self, StartError> {
        let file = args.config.clone().or_else(|| variables.path("STEELYARD_CONFIG"));
        let mut config = file.as_deref().map(BalancerConfig::load).transpose()?.unwrap_or_default();
        let demo = args.demo || variables.or(None, "STEELYARD_DEMO")? == Some(Switch(true));
        apply_overrides(&mut config, &args, variables)?;
        if demo && config.stubs == Some(false) {
            let advice =
                "the demo needs stubs; leave it out, or remove `stubs: false` from the file";
            return Err(StartError::setting("--demo", advice));
        }
        if demo {
            demo::shorten_health_checks(
                &mut config.pools.entry(PoolName::default()).or_default().health,
            );
        }
        // The demo's stubs must not end up in a real database that a variable or the file names.
        let database = match args.database {
            None if demo => Database::Memory,
            flag => variables.database(flag)?.or(config.database.clone()).unwrap_or_default(),
        };
        let listeners = Listeners {
            proxy: proxy_address(config.listen, demo),
            admin: admin_address(config.admin.listen),
        };
        let (workers, tokens) =
            (config.workers.unwrap_or_else(Workers::available), tokens(&config, variables)?);
        let mut settings = Self { listeners, file, database, workers, tokens, demo, config };
        settings.reserve_addresses(listeners, &[])?;
        Ok(settings)
    }

    /// Checks the settings against the addresses in use, and reserves those addresses so that no
    /// server can have one.
    pub fn reserve_addresses(
        &mut self,
        listeners: Listeners,
        extra_listeners: &[Listener],
    ) -> Result<(), StartError> {
        if !self.tokens.are_set() && !listeners.admin.ip().to_canonical().is_loopback() {
            return Err(StartError::OpenAdmin(listeners.admin));
        }
        reserve(listeners, extra_listeners, &mut self.config)
    }
}

fn apply_overrides(
    config: &mut Config,
    args: &ServeArgs,
    variables: &Variables<impl Fn(&str) -> Option<OsString>>,
) -> Result<(), FieldError> {
    /// The flag or else the variable, if either is given, replaces the file's value.
    macro_rules! override_with {
        ($flag:expr, $variable:literal, $value:expr) => {
            $value = variables.or($flag, $variable)?.or($value)
        };
    }
    override_with!(args.listen, "STEELYARD_LISTEN", config.listen);
    override_with!(args.admin, "STEELYARD_ADMIN", config.admin.listen);
    config.node = variables.or(args.node.clone(), "STEELYARD_NODE")?.or(config.node.take());
    override_with!(args.workers, "STEELYARD_WORKERS", config.workers);
    override_with!(args.log_format, "STEELYARD_LOG_FORMAT", config.log.format);
    override_with!(args.log_level, "STEELYARD_LOG_LEVEL", config.log.level);
    override_with!(args.access_log_format, "STEELYARD_ACCESS_LOG_FORMAT", config.access_log.format);
    if let Some(sink) = variables.or(args.access_log.clone(), "STEELYARD_ACCESS_LOG")? {
        config.access_log.sink = sink;
    }
    let pid_file = args.pid_file.clone().or_else(|| variables.path("STEELYARD_PID_FILE"));
    config.pid_file = pid_file.or(config.pid_file.take());
    if let Some(ValueList(pools)) = variables.or(None, "STEELYARD_REGISTER_TOKEN_POOLS")? {
        config.register.token_pools = Some(pools);
    }
    if let Some(ValueList(networks)) = variables.or(None, "STEELYARD_REGISTER_ALLOW")? {
        config.register.allow = Some(networks);
    }

    let pool = config.pools.entry(PoolName::default()).or_default();
    override_with!(args.strategy, "STEELYARD_STRATEGY", pool.strategy);
    let flagged = Vec::from_iter(args.backend.iter().flat_map(|urls| urls.0.clone()));
    let source = if flagged.is_empty() { "STEELYARD_BACKEND" } else { "--backend" };
    let flagged = (!flagged.is_empty()).then_some(ValueList(flagged));
    if let Some(ValueList(urls)) = variables.or(flagged, "STEELYARD_BACKEND")? {
        pool.servers = urls.into_iter().map(DeclaredServer::new).collect();
    }
    config.check().map_err(|error| FieldError { field: source.to_owned(), ..error })
}

pub fn tokens(
    config: &Config,
    variables: &Variables<impl Fn(&str) -> Option<OsString>>,
) -> Result<Tokens, FieldError> {
    let token = |role, file: &Option<PathBuf>, key| match variables.token(role)? {
        None => file.as_deref().map(|path| read_token(path, key)).transpose(),
        given => Ok(given),
    };
    let by_role = [
        token(Role::Admin, &config.admin.token_file, "admin.token_file")?,
        token(Role::Reader, &config.admin.read_token_file, "admin.read_token_file")?,
        token(Role::Registrar, &config.register.token_file, "register.token_file")?,
    ];
    Tokens::new(by_role, config.register.token_pools.clone())
        .map_err(|error| error.in_field("tokens"))
}

pub fn proxy_address(given: Option<ListenAddr>, demo: bool) -> SocketAddr {
    let default = if demo { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    given.unwrap_or(ListenAddr::port(8080)).or_ip(default)
}

pub fn admin_address(given: Option<ListenAddr>) -> SocketAddr {
    given.unwrap_or(ListenAddr::port(ADMIN_PORT)).or_ip(Ipv4Addr::LOCALHOST)
}

/// Checks that the listeners' addresses differ from each other and from every declared server's.
/// `extra_listeners` may be empty if they are not bound yet.
pub fn reserve(
    listeners: Listeners,
    extra_listeners: &[Listener],
    config: &mut Config,
) -> Result<(), StartError> {
    let tcp =
        |key: &str, address| (key.to_owned(), Endpoint { transport: Transport::Tcp, address });
    let mut all = vec![tcp("the proxy", listeners.proxy), tcp("admin", listeners.admin)];
    all.extend(config.services().map(|(key, endpoint, _)| (key, endpoint)));
    for (index, (key, endpoint)) in all.iter().enumerate() {
        if let Some((other, _)) =
            all[..index].iter().find(|(_, other)| other.clashes_with(*endpoint))
        {
            let advice =
                format!("port {} is {other}'s too; give each its own", endpoint.address.port());
            return Err(StartError::setting(key, advice));
        }
    }
    let bound = extra_listeners.iter().map(|listener| listener.view().address);
    let addresses = all.iter().map(|(_, endpoint)| endpoint.address).chain(bound).collect();
    config.reserved = Reserved { listeners: addresses, cookie: Some(listeners.session_cookie()) };
    let policy = AddressPolicy::new(config);
    config.servers().try_for_each(|DeclaredServer { spec, .. }| {
        // Other host names are checked when they are resolved.
        let ips: Vec<IpAddr> = match spec.url.host() {
            Host::Ip(ip) => vec![*ip],
            Host::Name(name) if name.trim_end_matches('.') == "localhost" => {
                vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
            }
            Host::Name(_) => vec![],
        };
        let addresses: Vec<_> = ips.into_iter().map(|ip| (ip, spec.url.port()).into()).collect();
        let verdict = policy.check_all(&addresses, Source::Config);
        verdict.map_err(|denied| {
            StartError::setting(&format!("pool {}", spec.pool), denied.to_string())
        })
    })
}

#[cfg(test)]
mod tests;

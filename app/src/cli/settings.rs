//! Flags, variables and the file, merged: a flag beats a variable, which beats the file.

use std::{
    ffi::OsString,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
};

use lb_core::{
    config::{Config, DeclaredServer, ListenAddr, Workers},
    model::{InvalidValue, PoolName, ServerUrl, Switch},
};

use super::{args::ServeArgs, demo, error::StartError};
use crate::admin::{Listeners, Token};

pub struct Settings {
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    /// `None` keeps the registry in memory.
    pub database: Option<PathBuf>,
    pub workers: Workers,
    pub token: Option<Token>,
    pub demo: bool,
    pub config: Config,
}

impl Settings {
    pub fn resolve(
        args: ServeArgs,
        variable: impl Fn(&str) -> Option<OsString>,
    ) -> Result<Self, StartError> {
        let variables = Variables(variable);
        let file = args.config.or_else(|| variables.path("STEELYARD_CONFIG"));
        let mut config = file.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let demo = args.demo || variables.or(None, "STEELYARD_DEMO")? == Some(Switch(true));

        let pool = config.pools.entry(PoolName::default()).or_default();
        pool.strategy = variables.or(args.strategy, "STEELYARD_STRATEGY")?.or(pool.strategy);
        let flagged = (!args.backend.is_empty()).then_some(Backends(args.backend));
        if let Some(Backends(urls)) = variables.or(flagged, "STEELYARD_BACKEND")? {
            pool.servers = urls.into_iter().map(DeclaredServer::new).collect();
        }
        if demo && config.stubs == Some(false) {
            let advice =
                "the demo needs stubs; leave it out, or remove `stubs: false` from the file";
            return Err(StartError::setting("--demo", InvalidValue::new(advice)));
        }
        if demo {
            demo::quicken(&mut pool.health);
        }
        config.check().map_err(|error| StartError::Setting {
            name: "--backend".to_owned(),
            problem: error.message,
        })?;

        let listen = variables.or(args.listen, "STEELYARD_LISTEN")?.or(config.listen);
        let admin = variables.or(args.admin, "STEELYARD_ADMIN")?.or(config.admin);
        let admin = admin_address(admin);
        let token = variables.or(None, "STEELYARD_ADMIN_TOKEN")?;
        if token.is_none() && !admin.ip().to_canonical().is_loopback() {
            return Err(StartError::OpenAdmin(admin));
        }
        // The demo's stubs must not end up in a real database that a variable or the file names.
        let database = match args.database {
            None if demo => None,
            flag => {
                let named = flag.or_else(|| variables.path("STEELYARD_DATABASE"));
                database_file(named.as_deref().or(config.database.as_deref()))?
            }
        };
        let workers = variables.or(args.workers, "STEELYARD_WORKERS")?.or(config.workers);
        Ok(Self {
            listen: proxy_address(listen, demo),
            admin,
            database,
            workers: workers.unwrap_or_else(Workers::available),
            token,
            demo,
            config,
        })
    }
}

pub fn proxy_address(given: Option<ListenAddr>, demo: bool) -> SocketAddr {
    let usual = if demo { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    given.unwrap_or(ListenAddr::port(8080)).or_ip(usual)
}

pub fn admin_address(given: Option<ListenAddr>) -> SocketAddr {
    given.unwrap_or(ListenAddr::port(8900)).or_ip(Ipv4Addr::LOCALHOST)
}

/// The two listeners must differ from each other and from every declared server.
pub fn check_addresses(listeners: Listeners, config: &Config) -> Result<(), StartError> {
    let Listeners { proxy, admin } = listeners;
    let overlap =
        proxy.ip() == admin.ip() || proxy.ip().is_unspecified() || admin.ip().is_unspecified();
    if overlap && proxy.port() == admin.port() && proxy.port() != 0 {
        let advice = format!("port {} is the proxy's too; give each its own", admin.port());
        return Err(StartError::setting("admin", InvalidValue::new(advice)));
    }
    config.servers().try_for_each(|server| {
        let in_pool = |error| StartError::setting(&format!("pool {}", server.spec.pool), error);
        listeners.check_not_own(&server.spec.url).map_err(in_pool)
    })
}

/// The file that a path or a `sqlite:` URL names, or `None` for `:memory:`.
pub fn database_file(named: Option<&Path>) -> Result<Option<PathBuf>, StartError> {
    let path = named.unwrap_or(Path::new("steelyard.db"));
    let text = path.to_str().unwrap_or_default();
    let sqlite = text.strip_prefix("sqlite://").or_else(|| text.strip_prefix("sqlite:"));
    match sqlite.map(|url| url.split('?').next().unwrap_or(url)) {
        Some(":memory:") => Ok(None),
        Some(file) => Ok(Some(file.into())),
        None if text == ":memory:" => Ok(None),
        // The URL is not repeated, since it may hold a password.
        None if text.contains("://") => Err(StartError::setting(
            "database",
            InvalidValue::new("only SQLite is supported; give a file's path or a sqlite: URL"),
        )),
        None => Ok(Some(path.to_owned())),
    }
}

/// A variable that is empty counts as not set.
struct Variables<F>(F);

impl<F: Fn(&str) -> Option<OsString>> Variables<F> {
    fn path(&self, name: &str) -> Option<PathBuf> {
        self.0(name).filter(|value| !value.is_empty()).map(PathBuf::from)
    }

    /// The flag's value if there is one, or else the variable's.
    fn or<T: FromStr<Err = InvalidValue>>(
        &self,
        flag: Option<T>,
        name: &str,
    ) -> Result<Option<T>, StartError> {
        let Some(value) = self.path(name).filter(|_| flag.is_none()) else { return Ok(flag) };
        value.to_string_lossy().parse().map(Some).map_err(|error| StartError::setting(name, error))
    }
}

/// URLs with commas or spaces between them.
struct Backends(Vec<ServerUrl>);

impl FromStr for Backends {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let urls =
            text.split(|c: char| c == ',' || c.is_whitespace()).filter(|url| !url.is_empty());
        urls.map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(args: ServeArgs, variables: &[(&str, &str)]) -> Settings {
        let variable = |name: &str| variables.iter().find(|v| v.0 == name).map(|v| v.1.into());
        Settings::resolve(args, variable).map_err(|error| error.to_string()).unwrap()
    }

    #[test]
    fn the_defaults_are_as_documented() {
        let settings = resolve(ServeArgs::default(), &[("STEELYARD_LISTEN", "")]);
        assert_eq!(settings.listen.to_string(), "0.0.0.0:8080");
        assert_eq!(settings.admin.to_string(), "127.0.0.1:8900");
        assert_eq!(settings.database, Some("steelyard.db".into()));
    }

    #[test]
    fn a_flag_beats_a_variable_which_beats_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("lb.yaml");
        let yaml =
            "{listen: 1, admin: 1, workers: 1, database: a.db, pools: {default: {servers: [f]}}}";
        std::fs::write(&file, yaml).unwrap();
        let args = ServeArgs { listen: "3".parse().ok(), config: Some(file), ..Default::default() };
        let variables = [
            ("STEELYARD_LISTEN", "2"),
            ("STEELYARD_ADMIN", "2"),
            ("STEELYARD_BACKEND", "v:1, v:2"),
        ];
        let settings = resolve(args, &variables);
        assert_eq!((settings.listen.port(), settings.admin.port()), (3, 2));
        assert_eq!((settings.workers.get(), settings.config.servers().count()), (1, 2));
        assert_eq!(settings.database, Some(folder.path().join("a.db")));
    }

    #[test]
    fn the_demo_stays_on_loopback_and_out_of_the_real_database() {
        let args = ServeArgs { demo: true, ..Default::default() };
        let settings = resolve(args, &[("STEELYARD_DATABASE", "real.db")]);
        assert_eq!(
            (settings.listen.to_string(), settings.database),
            ("127.0.0.1:8080".into(), None)
        );
    }
}

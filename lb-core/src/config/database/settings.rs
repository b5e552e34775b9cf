//! Works out how to connect, as libpq does. The URL comes first, then its service, then the `PG…`
//! variables, and then the defaults.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    parameters::Parameters, password_file::PasswordFile, service_file, tls::PostgresTls,
    url::PostgresUrl,
};
use crate::model::InvalidValue;

const DEFAULT_PORT: u16 = 5432;
/// libpq's default is to wait for ever. A node gives up and tries again, because its writes wait
/// for the connection.
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Each build of libpq has one of these compiled in.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];
const SYSTEM_CONFIG_FOLDERS: [&str; 2] = ["/etc/postgresql-common", "/etc/sysconfig/pgsql"];

/// What libpq takes from the process.
#[derive(Default)]
pub(crate) struct Environment {
    variables: BTreeMap<OsString, OsString>,
    home: Option<PathBuf>,
    system_user: Option<String>,
    socket_folders: Vec<PathBuf>,
}

impl Environment {
    pub fn of_process(system_user: Option<String>) -> Self {
        Self {
            variables: std::env::vars_os().collect(),
            home: std::env::home_dir(),
            system_user,
            socket_folders: SOCKET_FOLDERS.map(PathBuf::from).into(),
        }
    }

    fn variable(&self, name: &str) -> Result<Option<String>, InvalidValue> {
        let value = self.variables.get(&OsString::from(name)).cloned();
        let text = value.map(OsString::into_string).transpose();
        text.map_err(|_| InvalidValue::new(format!("{name} is not UTF-8; correct it")))
    }

    fn in_home(&self, name: &str) -> Option<PathBuf> {
        self.home.as_ref().map(|home| home.join(name))
    }

    fn service_files(&self) -> Result<Vec<PathBuf>, InvalidValue> {
        let own = self.variable("PGSERVICEFILE")?.map(PathBuf::from);
        let own = own.or_else(|| self.in_home(".pg_service.conf").filter(|path| path.exists()));
        let folders = match self.variable("PGSYSCONFDIR")? {
            Some(folder) => vec![folder],
            None => SYSTEM_CONFIG_FOLDERS.map(String::from).into(),
        };
        let shared = folders.iter().map(|folder| Path::new(folder).join("pg_service.conf"));
        Ok(own.into_iter().chain(shared.filter(|path| path.exists())).collect())
    }
}

/// One entry of the list of hosts.
#[derive(Clone, Debug)]
pub(crate) struct PostgresHost {
    pub address: PostgresAddress,
    pub port: u16,
    /// The name that the server's certificate must have. It is `None` with only a `hostaddr`.
    pub name: Option<String>,
    /// The host as the password file spells it.
    password_key: String,
}

#[derive(Clone, Debug)]
pub(crate) enum PostgresAddress {
    Name(String),
    Ip(IpAddr),
    /// The path of a Unix socket. An abstract socket's path begins with a zero byte.
    Socket(PathBuf),
}

impl fmt::Display for PostgresHost {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.address {
            PostgresAddress::Name(name) => write!(f, "{name}:{}", self.port),
            PostgresAddress::Ip(ip) => std::net::SocketAddr::new(*ip, self.port).fmt(f),
            PostgresAddress::Socket(path) => {
                f.write_str(&path.to_string_lossy().replace('\0', "@"))
            }
        }
    }
}

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SessionTarget {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

/// `None` leaves the system's default.
pub(crate) struct TcpOptions {
    pub keepalive: bool,
    pub keepalive_idle: Option<Duration>,
    pub keepalive_interval: Option<Duration>,
    pub keepalive_count: Option<u32>,
    pub user_timeout_millis: Option<u32>,
}

/// Everything that one connection needs, with its files read.
pub(crate) struct ConnectionSettings {
    pub hosts: Vec<PostgresHost>,
    pub shuffle_hosts: bool,
    pub target: SessionTarget,
    pub user: String,
    pub database: String,
    pub application_name: String,
    pub options: Option<String>,
    /// It applies to each address in turn.
    pub connect_timeout: Duration,
    pub tcp: TcpOptions,
    pub tls: PostgresTls,
    /// Settings that work, but probably not as they were meant to.
    pub warnings: Vec<String>,
    password: Option<String>,
    password_file: PasswordFile,
}

impl ConnectionSettings {
    /// Reads the files that the settings name, so it blocks.
    pub fn resolve(url: &PostgresUrl, environment: &Environment) -> Result<Self, InvalidValue> {
        let (given, mut warnings) = (all_parameters(url, environment)?, Vec::new());
        let text = |name| given.get(name).map(str::to_owned);
        let positive = |name| given.integer(name).filter(|it| *it > 0).map(i32::cast_unsigned);
        let seconds = |name| positive(name).map(|seconds| Duration::from_secs(seconds.into()));

        let hosts = hosts(&given, environment, &mut warnings)?;
        let tls = match hosts.iter().all(PostgresHost::is_socket) {
            true => PostgresTls::disabled(),
            false => PostgresTls::load(&given, environment.in_home(".postgresql"), &mut warnings)?,
        };
        let user = text("user").or_else(|| environment.system_user.clone());
        let user =
            user.ok_or_else(|| InvalidValue::new("the user is empty; name it in the URL"))?;
        let password_file = text("passfile").map(PathBuf::from).or(environment.in_home(".pgpass"));
        let password_file = password_file.filter(|_| given.get("password").is_none());
        let password_file = password_file.map(|path| PasswordFile::read(&path, &mut warnings));
        Ok(Self {
            hosts,
            shuffle_hosts: given.get("load_balance_hosts") == Some("random"),
            target: match given.get("target_session_attrs") {
                Some("read-write") => SessionTarget::ReadWrite,
                Some("read-only") => SessionTarget::ReadOnly,
                Some("primary") => SessionTarget::Primary,
                Some("standby") => SessionTarget::Standby,
                Some("prefer-standby") => SessionTarget::PreferStandby,
                _ => SessionTarget::Any,
            },
            database: text("dbname").unwrap_or_else(|| user.clone()),
            user,
            application_name: text("application_name")
                .or_else(|| text("fallback_application_name"))
                .unwrap_or_else(|| "steelyard".to_owned()),
            options: text("options"),
            connect_timeout: seconds("connect_timeout")
                .map_or(DEFAULT_CONNECT_TIMEOUT, |limit| limit.max(MIN_CONNECT_TIMEOUT)),
            tcp: TcpOptions {
                keepalive: given.integer("keepalives") != Some(0),
                keepalive_idle: seconds("keepalives_idle"),
                keepalive_interval: seconds("keepalives_interval"),
                keepalive_count: positive("keepalives_count"),
                user_timeout_millis: positive("tcp_user_timeout"),
            },
            tls,
            warnings,
            password: text("password"),
            password_file: password_file.unwrap_or_default(),
        })
    }

    pub fn password_for(&self, host: &PostgresHost) -> Option<String> {
        let (host, port) = (&*host.password_key, host.port.to_string());
        let from_file = || self.password_file.find([host, &port, &self.database, &self.user]);
        self.password.clone().or_else(from_file)
    }
}

fn all_parameters(url: &PostgresUrl, from: &Environment) -> Result<Parameters, InvalidValue> {
    let mut parameters = url.parameters.clone();
    let service = parameters.get("service").map(str::to_owned).or(from.variable("PGSERVICE")?);
    if let Some(service) = service.filter(|name| !name.is_empty()) {
        parameters.fill_from(service_file::find(&service, &from.service_files()?)?);
    }
    parameters.fill_from_variables(|name| from.variable(name))?;
    Ok(parameters)
}

/// Pairs up the lists `host`, `hostaddr` and `port`.
fn hosts(
    given: &Parameters,
    environment: &Environment,
    warnings: &mut Vec<String>,
) -> Result<Vec<PostgresHost>, InvalidValue> {
    let [names, ips, ports] = ["host", "hostaddr", "port"].map(|name| given.list(name));
    let count = names.len().max(ips.len()).max(1);
    if !names.is_empty() && !ips.is_empty() && names.len() != ips.len() {
        return Err(InvalidValue::new("host and hostaddr differ in length; give one of each"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(InvalidValue::new(
            "host and port differ in length; give one port, or one each",
        ));
    }
    let mut hosts = Vec::new();
    for index in 0..count {
        let name = names.get(index).map(|name| name.trim_matches(['[', ']']));
        let port = ports.get(index).or(ports.first()).and_then(|port| port.parse().ok());
        let (name, port) = (name.filter(|name| !name.is_empty()), port.unwrap_or(DEFAULT_PORT));
        let host = match (name, ips.get(index).and_then(|ip| ip.parse::<IpAddr>().ok())) {
            (name, Some(ip)) => PostgresHost {
                address: PostgresAddress::Ip(ip),
                port,
                name: name.map(str::to_owned),
                password_key: name.map_or_else(|| ip.to_string(), str::to_owned),
            },
            (Some(name), None) => PostgresHost::named(name, port, environment),
            (None, None) => PostgresHost::unnamed(port, environment, warnings),
        };
        if host.is_socket() && given.get("requirepeer").is_some() {
            return Err(InvalidValue::new(
                "requirepeer is not supported; use a socket in a folder that only PostgreSQL can write to",
            ));
        }
        if host.name.is_none() && !host.is_socket() && PostgresTls::checks_name(given) {
            return Err(InvalidValue::new("verify-full needs a name to check; give it as `host`"));
        }
        hosts.push(host);
    }
    Ok(hosts)
}

impl PostgresHost {
    /// `name` is a host name, an IP address, a socket's folder, or `@` and an abstract one.
    fn named(name: &str, port: u16, environment: &Environment) -> Self {
        let address = match name.strip_prefix('@') {
            Some(rest) => PostgresAddress::Socket(socket_path(format!("\0{rest}").as_ref(), port)),
            None if name.starts_with('/') => {
                PostgresAddress::Socket(socket_path(name.as_ref(), port))
            }
            None => name.parse().map_or(PostgresAddress::Name(name.into()), PostgresAddress::Ip),
        };
        let is_default = environment.socket_folders.iter().any(|folder| folder == Path::new(name));
        let password_key = if is_default { "localhost" } else { name }.to_owned();
        Self { address, port, name: Some(name.to_owned()), password_key }
    }

    /// An empty host means the default Unix socket. Where there is none, released URLs rely on
    /// reaching `localhost`.
    fn unnamed(port: u16, environment: &Environment, warnings: &mut Vec<String>) -> Self {
        let folder = environment.socket_folders.iter().find(|it| socket_path(it, port).exists());
        let name = folder.and_then(|folder| folder.to_str()).unwrap_or_else(|| {
            warnings.push(
                "no host is given and PostgreSQL's default socket is missing, so localhost is \
                 tried; name the host in the URL"
                    .to_owned(),
            );
            "localhost"
        });
        Self::named(name, port, environment)
    }

    pub fn is_socket(&self) -> bool {
        matches!(self.address, PostgresAddress::Socket(_))
    }
}

fn socket_path(folder: &Path, port: u16) -> PathBuf {
    folder.join(format!(".s.PGSQL.{port}"))
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::PermissionsExt};

    use tempfile::TempDir;

    use super::*;
    use crate::config::database::Encryption;

    /// `home` is also the folder of the default socket.
    fn resolve(home: &TempDir, rest: &str, variables: &str) -> Result<ConnectionSettings, String> {
        let pairs = variables.split_whitespace().filter_map(|pair| pair.split_once('='));
        let mut environment = Environment {
            variables: pairs.map(|(name, value)| (name.into(), value.into())).collect(),
            home: Some(home.path().into()),
            system_user: Some("login".to_owned()),
            socket_folders: vec![home.path().into()],
        };
        environment.variables.insert("PGSYSCONFDIR".into(), home.path().into());
        let url = PostgresUrl::after_scheme(rest).unwrap();
        ConnectionSettings::resolve(&url, &environment).map_err(|error| error.to_string())
    }

    fn summary(settings: &ConnectionSettings) -> String {
        let hosts = Vec::from_iter(settings.hosts.iter().map(ToString::to_string));
        format!("{}@{}/{}", settings.user, hosts.join(","), settings.database)
    }

    #[test]
    fn the_url_comes_before_the_service_and_the_service_before_the_variables() {
        let home = TempDir::new().unwrap();
        let services = "[a]\n# A comment.\nhost=one\nhost=two\nport=1\n\n[b]\nuser=bee\nport=x";
        fs::write(home.path().join(".pg_service.conf"), services).unwrap();
        fs::write(home.path().join("pg_service.conf"), "[a]\nuser=no\n[c]\nhost=three").unwrap();
        for (rest, variables, expected) in [
            ("//db", "", "login@db:5432/login"),
            ("//db", "PGPORT=7 PGUSER=me PGHOST=no", "me@db:7/me"),
            ("//db?port=&user=", "PGPORT=7 PGUSER=me PGDATABASE=lb", "login@db:5432/lb"),
            ("//a,b:2", "PGPORT=7", "login@a:5432,b:2/login"),
            ("//", "PGHOST=a,::1,/run,@pg PGPORT=7", {
                "login@a:7,[::1]:7,/run/.s.PGSQL.7,@pg/.s.PGSQL.7/login"
            }),
            ("//a,b?hostaddr=,10.0.0.2", "", "login@a:5432,10.0.0.2:5432/login"),
            ("//:2?service=a", "PGHOST=no PGUSER=me", "me@one:2/me"),
            ("//", "PGSERVICE=c", "login@three:5432/login"),
            ("//db:1?sslmode=disable", "PGSSLMODE=typo PGPORT=x", "login@db:1/login"),
        ] {
            assert_eq!(summary(&resolve(&home, rest, variables).unwrap()), expected, "{rest}");
        }
        for (rest, variables, expected) in [
            ("//db", "PGSSLMODE=verify_full", "PGSSLMODE has a value that is not supported"),
            ("//db", "PGSSLMODE=", "PGSSLMODE has a value"),
            ("//db", "PGPORT=x", "PGPORT is not a port"),
            ("//db", "PGHOSTADDR=x", "PGHOSTADDR is not an IP address"),
            ("//db", "PGCHANNELBINDING=require", "PGCHANNELBINDING has a value"),
            ("//db", "PGREQUIREAUTH=md5", "PGREQUIREAUTH is not supported"),
            ("//%2Frun", "PGREQUIREPEER=postgres", "requirepeer is not supported"),
            ("//a,b,c?port=1,2", "", "host and port differ"),
            ("//a,b?hostaddr=10.0.0.1", "", "host and hostaddr differ"),
            ("//?hostaddr=10.0.0.1&sslrootcert=system", "", "needs a name"),
            ("//db?sslrootcert=system&sslmode=verify-ca", "", "use verify-full"),
            ("//db?ssl_min_protocol_version=TLSv1.3", "PGSSLMAXPROTOCOLVERSION=TLSv1.2", "above"),
            ("//?service=b", "", ".pg_service.conf, line 9: port is not a port"),
            ("//?service=d", "", "the service d is not defined"),
            ("//?service=c", "PGSERVICEFILE=missing.conf", "missing.conf cannot be read"),
        ] {
            let error = resolve(&home, rest, variables).map(drop).unwrap_err();
            assert!(error.contains(expected), "{rest} {variables}: {error}");
        }
    }

    #[test]
    fn an_empty_host_is_the_default_socket_or_else_localhost_with_a_warning() {
        let home = TempDir::new().unwrap();
        let settings = resolve(&home, "//:7/lb", "").unwrap();
        assert_eq!((&*summary(&settings), settings.warnings.len()), ("login@localhost:7/lb", 1));

        let socket = home.path().join(".s.PGSQL.7");
        fs::write(&socket, "").unwrap();
        let settings = resolve(&home, "//:7/lb", "").unwrap();
        assert_eq!(summary(&settings), format!("login@{}/lb", socket.display()));
        assert!(settings.warnings.is_empty() && settings.hosts[0].password_key == "localhost");
    }

    #[test]
    fn each_host_has_its_own_line_in_a_private_password_file() {
        let home = TempDir::new().unwrap();
        let passwords = |rest| {
            let settings = resolve(&home, rest, "").unwrap();
            let found = settings.hosts.iter().filter_map(|host| settings.password_for(host));
            (Vec::from_iter(found).join(","), settings.warnings.len())
        };
        let file = home.path().join(".pgpass");
        fs::write(&file, "a:5432:me:me:one\nb:*:*:*:two").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
        assert_eq!(passwords("//me@a,b"), ("one,two".to_owned(), 0));
        assert_eq!(passwords("//me:own@a,b"), ("own,own".to_owned(), 0));
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        assert_eq!(passwords("//me@a,b"), (String::new(), 1));
    }

    #[test]
    fn timeouts_and_old_spellings_mean_what_they_mean_to_libpq() {
        let home = TempDir::new().unwrap();
        for (value, seconds) in [("", 5), ("0", 5), ("-1", 5), ("1", 2), ("30", 30)] {
            let settings = resolve(&home, "//db", &format!("PGCONNECT_TIMEOUT={value}")).unwrap();
            assert_eq!(settings.connect_timeout.as_secs(), seconds);
        }
        for (rest, variables) in
            [("//db?ssl=true", ""), ("//db?requiressl=1", ""), ("//db", "PGREQUIRESSL=1")]
        {
            assert_eq!(resolve(&home, rest, variables).unwrap().tls.attempts, [Encryption::Tls]);
        }
    }
}

//! The `database` setting. A URL may hold a password, so no error message repeats the input.

mod file;
mod parameters;
mod password_file;
mod service_file;
mod settings;
mod tls;
mod url;
mod verifier;

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

pub(crate) use settings::{
    ConnectionSettings, Environment, PostgresAddress, PostgresHost, SessionTarget, TcpOptions,
};
pub(crate) use tls::Encryption;

pub use self::url::PostgresUrl;
use crate::model::{InvalidValue, deserialize_from_str};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Database {
    /// An in-memory SQLite database, which is lost when the process exits.
    Memory,
    /// An SQLite file.
    File(PathBuf),
    Postgres(PostgresUrl),
}

impl Database {
    /// Like `parse`, but for a flag or an environment variable, which need not be UTF-8.
    pub fn from_path(path: &Path) -> Result<Self, InvalidValue> {
        match (path.to_string_lossy().parse()?, path.to_str()) {
            (Self::File(_), None) => Ok(Self::File(path.to_owned())),
            (database, _) => Ok(database),
        }
    }

    /// For an SQLite file, makes the path absolute and resolves symbolic links. The file must
    /// exist.
    pub fn canonicalize(&self) -> std::io::Result<Self> {
        match self {
            Self::File(path) => path.canonicalize().map(Self::File),
            other => Ok(other.clone()),
        }
    }
}

impl Default for Database {
    fn default() -> Self {
        Self::File("steelyard.db".into())
    }
}

impl FromStr for Database {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let file = match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => {
                return PostgresUrl::after_scheme(rest).map(Self::Postgres);
            }
            "sqlite" => rest.trim_start_matches("//").split('?').next().unwrap_or_default(),
            _ if looks_like_connection_string(text) => "",
            _ => text,
        };
        match file {
            "" => Err(InvalidValue::new(
                "is neither SQLite nor PostgreSQL; give a file's path, or a URL like \
                 postgres://user@host/name",
            )),
            ":memory:" => Ok(Self::Memory),
            file => Ok(Self::File(file.into())),
        }
    }
}

/// Detects a mistyped URL or connection string. Treating it as a file name would create that file,
/// and print the password.
fn looks_like_connection_string(text: &str) -> bool {
    let has_userinfo = text
        .split_once(':')
        .is_some_and(|(user, rest)| !user.starts_with(['/', '.']) && rest.contains('@'));
    let keywords = ["host=", "dbname=", "password="];
    has_userinfo
        || text.contains("://")
        || keywords.iter().any(|keyword| text.to_ascii_lowercase().contains(keyword))
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Memory => f.write_str(":memory:"),
            Self::File(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

deserialize_from_str!(Database, deserialize_str, "a file's path, or a postgres:// URL");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_database_is_recognised() {
        for (text, shown) in [
            (" PostgreSQL://me@db:5433/lb?sslmode=require ", "postgres://me@db:5433/lb"),
            ("postgres:///lb?host=/run/pg&password=x", "postgres:///lb?host=/run/pg"),
            ("sqlite://a.db?mode=rwc", "a.db"),
            ("sqlite:///var/a.db", "/var/a.db"),
            ("sqlite::memory:", ":memory:"),
            ("./at:12@noon.db", "./at:12@noon.db"),
        ] {
            assert_eq!(text.parse::<Database>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn no_malformed_url_reveals_the_password() {
        for text in [
            "postgres://me:hunter2@db/lb",
            "postgres://db/lb?password=hunter2",
            "postgres://db/lb?password=a@hunter2",
            "postgres://db/lb?password=a#hunter2",
            "postgres://db/lb?password=a&hunter2",
            "postgres://db/lb?pasword=hunter2",
            "postgres://me:hunter2?x@db/lb",
            "postgres://me:a@hunter2?x@db/lb",
            "postgres://me:hunter2/lb",
            "postgres://me:1/hunter2@db",
            "postgres://me:1?hunter2",
            "postgres://me:hunter2,x/lb",
            "postgres://db/lb?sslmode=hunter2",
            "postgres://me:hunter2@db:port/lb",
            "postgres:/me:hunter2@db/lb",
            "postgre://me:hunter2@db/lb",
            "postgres//me:hunter2@db/lb",
            "\"postgres://me:hunter2@db/lb\"",
            "jdbc:postgresql://db/lb?password=hunter2",
            "me:hunter2@db/lb",
            "host=db password=hunter2",
            "Server=db;Password=hunter2",
        ] {
            let parsed = text.parse::<Database>();
            assert!(!format!("{parsed:?}").contains("hunter2"), "{text}: {parsed:?}");
        }
    }
}

//! The `database` setting. A URL may hold a password, so no error message repeats the input.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

use crate::model::{InvalidValue, deserialize_from_str};

/// The URL parameters that the driver knows. The driver would log any other parameter with its
/// value.
const SUPPORTED_PARAMETERS: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];
/// Characters that users type unescaped in a password, and that a URL parser would read as the
/// password's end.
const PASSWORD_DELIMITERS: &AsciiSet = &CONTROLS.add(b'/').add(b'#').add(b'@');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Database {
    /// An in-memory SQLite database, which is lost when the process exits.
    Memory,
    /// An SQLite file.
    File(PathBuf),
    Postgres(PostgresUrl),
}

/// A PostgreSQL URL. `Display` and `Debug` leave out its password.
#[derive(Clone, PartialEq, Eq)]
pub struct PostgresUrl(Url);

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

impl PostgresUrl {
    fn after_scheme(rest: &str) -> Result<Self, InvalidValue> {
        let malformed = || {
            InvalidValue::new(
                "is not a URL like postgres://user:password@host:5432/name; in a password, \
                 write ? as %3F and % as %25, or give it in PGPASSWORD",
            )
        };
        let rest = rest.strip_prefix("//").ok_or_else(malformed)?;
        let before_query = rest.split('?').next().unwrap_or_default();
        let (userinfo, location) = rest.split_at(before_query.rfind('@').unwrap_or(0));
        let whole =
            format!("postgres://{}{location}", utf8_percent_encode(userinfo, PASSWORD_DELIMITERS));
        let url = Url::parse(&whole).ok().filter(|url| url.fragment().is_none());
        let url = url.ok_or_else(malformed)?;
        match url.query_pairs().find(|(key, _)| !SUPPORTED_PARAMETERS.contains(&&**key)) {
            None => Ok(Self(url)),
            // The query may be the rest of a password that contains `?`.
            Some(_) if url.query().is_some_and(|it| it.contains('@')) => Err(malformed()),
            Some(_) => Err(InvalidValue::new(format!(
                "the URL has a parameter that is not supported; keep to {}",
                SUPPORTED_PARAMETERS.join(", ")
            ))),
        }
    }

    /// Returns the full URL, including the password.
    pub(crate) fn reveal(&self) -> &Url {
        &self.0
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut shown = self.0.clone();
        // Fails only for a URL with no host, which has no password either.
        let _ = shown.set_password(None);
        shown.set_query(None);
        let safe_parameters = self
            .0
            .query_pairs()
            .filter(|(key, _)| matches!(&**key, "host" | "hostaddr" | "port" | "dbname" | "user"));
        let safe_parameters: Vec<_> =
            safe_parameters.map(|(key, value)| format!("{key}={value}")).collect();
        shown.set_query(Some(&*safe_parameters.join("&")).filter(|query| !query.is_empty()));
        shown.fmt(f)
    }
}

impl fmt::Debug for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;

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
    fn a_password_may_be_written_as_it_is_typed() {
        for (written, expected) in
            [("a/b#c@d:e f", "a/b#c@d:e f"), ("1/2", "1/2"), ("a%3Fb", "a?b")]
        {
            let parsed = format!("postgres://me:{written}@db/lb").parse();
            let Ok(Database::Postgres(url)) = parsed else { panic!("{parsed:?}") };
            let password = percent_decode_str(url.reveal().password().unwrap()).decode_utf8_lossy();
            assert_eq!((&*password, &*url.to_string()), (expected, "postgres://me@db/lb"));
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

//! Parses libpq's connection URIs. They are not web URLs: the host may be empty or a list, and `+`
//! and `#` have no special meaning.

use std::{borrow::Cow, fmt};

use percent_encoding::percent_decode_str;

use super::parameters::Parameters;
use crate::model::InvalidValue;

/// The parameters that say which database is meant, and hold no secret.
const SHOWN_PARAMETERS: [&str; 6] = ["host", "hostaddr", "port", "dbname", "user", "service"];

/// A PostgreSQL URL. `Display` and `Debug` leave out its password.
#[derive(Clone, PartialEq, Eq)]
pub struct PostgresUrl {
    shown: String,
    pub(super) parameters: Parameters,
}

impl PostgresUrl {
    /// Parses what follows `postgres:`.
    pub(super) fn after_scheme(rest: &str) -> Result<Self, InvalidValue> {
        let rest = rest.strip_prefix("//").ok_or_else(malformed)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (userinfo, location) = split_userinfo(rest)?;
        let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
        let (authority, database) = location.split_once('/').unwrap_or((location, ""));
        let (hosts, ports) = split_hosts(authority).ok_or_else(malformed)?;

        let mut parameters = Parameters::default();
        let parts = [
            ("user", user),
            ("password", password),
            ("host", &hosts),
            ("port", &ports),
            ("dbname", database),
        ];
        for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
            parameters.set(name, &decode(value)?)?;
        }
        let at = if user.is_empty() { "" } else { "@" };
        let (mut shown, mut separator) = (format!("postgres://{user}{at}{location}"), '?');
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(malformed)?;
            let (name, value) = (decode(name)?, decode(value)?);
            // The query may be the rest of a password that contains `?`.
            let explain = |error| if name.contains('@') { malformed() } else { error };
            parameters.set(&name, &value).map_err(explain)?;
            if SHOWN_PARAMETERS.contains(&&*name) {
                shown.push(std::mem::replace(&mut separator, '&'));
                shown.push_str(pair);
            }
        }
        Ok(Self { shown, parameters })
    }
}

fn malformed() -> InvalidValue {
    InvalidValue::new(
        "is not a URL like postgres://user:password@host:5432/name?sslmode=require; in a \
         password, write ? as %3F and % as %25, or give it in PGPASSWORD",
    )
}

/// Splits `user:password@host/name` at its last `@`, so that a password may hold an unescaped `@` or
/// `/`. libpq reads an `@` after the first `/` as part of the database's name. A URL that makes
/// sense in both ways is refused.
fn split_userinfo(text: &str) -> Result<(&str, &str), InvalidValue> {
    let Some((userinfo, location)) = text.rsplit_once('@') else { return Ok(("", text)) };
    let Some((before_slash, _)) = userinfo.split_once('/').filter(|_| !location.contains('/'))
    else {
        return Ok((userinfo, location));
    };
    if !before_slash.contains(':') {
        return Ok(before_slash.rfind('@').map_or(("", text), |at| (&text[..at], &text[at + 1..])));
    }
    match split_hosts(before_slash.rsplit('@').next().unwrap_or_default()) {
        None => Ok((userinfo, location)),
        Some(_) => Err(InvalidValue::new(
            "can be read in two ways; write / in a password as %2F, and @ in a database's name \
             as %40",
        )),
    }
}

/// Turns `a:1,[::1]` into the hosts `a,::1` and the ports `1,`.
fn split_hosts(authority: &str) -> Option<(String, String)> {
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for item in authority.split(',') {
        let (host, port) = match item.strip_prefix('[') {
            Some(bracketed) => match bracketed.split_once(']')? {
                ("", _) => return None,
                (host, "") => (host, ""),
                (host, rest) => (host, rest.strip_prefix(':')?),
            },
            None => item.split_once(':').unwrap_or((item, "")),
        };
        if !port.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        hosts.push(host);
        ports.push(port);
    }
    Some((hosts.join(","), ports.join(",")))
}

fn decode(text: &str) -> Result<Cow<'_, str>, InvalidValue> {
    percent_decode_str(text).decode_utf8().map_err(|_| malformed())
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

impl fmt::Debug for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::proptest;

    use super::*;

    /// The user, password, host, port and database, separated by `|`.
    fn parts(rest: &str) -> Result<String, String> {
        let url = PostgresUrl::after_scheme(rest).map_err(|error| error.to_string())?;
        let names = ["user", "password", "host", "port", "dbname"];
        Ok(names.map(|name| url.parameters.get(name).unwrap_or_default()).join("|"))
    }

    #[test]
    fn each_of_libpqs_forms_is_accepted() {
        for (rest, expected) in [
            ("//", "||||"),
            ("//me@/lb?host=/run/pg", "me||/run/pg||lb"),
            ("//me:pw@:5433", "me|pw||5433|"),
            ("//%2Frun%2Fpg/lb", "||/run/pg||lb"),
            ("//[2001:db8::1]:5433/lb", "||2001:db8::1|5433|lb"),
            ("//a:1,b,[::1]:3/lb", "||a,b,::1|1,,3|lb"),
            ("//a:1/x?host=b&port=2&dbname=y&user=u", "u||b|2|y"),
            ("//db/a%20b#c?%70assword=1+2%26", "|1+2&|db||a b#c"),
            ("//db?user=me@corp&", "me@corp||db||"),
            ("//me@db/lb@2", "me||db||lb@2"),
        ] {
            assert_eq!(parts(rest).as_deref(), Ok(expected), "{rest}");
        }
    }

    #[test]
    fn a_password_may_be_written_as_it_is_typed() {
        for (written, password) in
            [("a/b#c@d:e f", "a/b#c@d:e f"), ("1/2", "1/2"), ("a%3Fb", "a?b"), ("5%", "5%")]
        {
            let rest = format!("//me:{written}@db/lb");
            assert_eq!(parts(&rest).unwrap(), format!("me|{password}|db||lb"));
            assert_eq!(PostgresUrl::after_scheme(&rest).unwrap().shown, "postgres://me@db/lb");
        }
        assert_eq!(parts("//me:a/b@db").unwrap(), "me|a/b|db||");
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name() {
        for (rest, expected) in [
            ("//db?sslmode=verify_full", "sslmode has a value that is not supported; use one of"),
            ("//db?sslmode=", "sslmode has a value"),
            ("//db?ssl=false", "not one of libpq's"),
            ("//db?channel_binding=require", "channel_binding has a value"),
            ("//db?gssencmode=require", "gssencmode has a value"),
            ("//db?require_auth=scram-sha-256", "require_auth is not supported"),
            ("//db?connect_timeout=5s", "connect_timeout is not a whole number"),
            ("//db?hostaddr=db", "hostaddr is not an IP address"),
            ("//db:70000", "port is not a port"),
            ("//db/a%00b", "dbname holds a zero byte"),
            ("//db?sslmode", "is not a URL"),
            ("//[::1", "is not a URL"),
            ("//db:1/lb@2", "two ways"),
        ] {
            assert!(parts(rest).unwrap_err().contains(expected), "{rest}: {:?}", parts(rest));
        }
    }

    proptest! {
        #[test]
        fn an_escaped_password_is_read_back_and_never_shown(password in "[^\\x00]{1,20}") {
            let set = percent_encoding::NON_ALPHANUMERIC;
            let rest = format!("//me:{}@db", percent_encoding::utf8_percent_encode(&password, set));
            let url = PostgresUrl::after_scheme(&rest).unwrap();
            assert_eq!(url.parameters.get("password"), Some(&*password));
            assert_eq!(url.shown, "postgres://me@db");
        }
    }
}

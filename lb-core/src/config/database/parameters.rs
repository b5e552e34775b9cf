//! libpq's connection parameters: their names, their environment variables, and the values that
//! Steelyard can honour.

use std::{collections::BTreeMap, net::IpAddr};

use crate::model::InvalidValue;

/// The values that a parameter may have.
#[derive(Clone, Copy)]
enum Values {
    Text,
    Integer,
    Ports,
    IpAddresses,
    /// One of these words. libpq may know further words, which ask for a feature that is missing.
    OneOf(&'static [&'static str]),
    /// The parameter asks for a feature that is missing. This holds the advice.
    Unsupported(&'static str),
}

use Values::{Integer, IpAddresses, OneOf, Ports, Text, Unsupported};

const SSL_MODES: &[&str] = &["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const TARGETS: &[&str] =
    &["any", "read-write", "primary", "read-only", "standby", "prefer-standby"];
const TLS_VERSIONS: &[&str] = &["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
const USE_A_PASSWORD: Values = Unsupported("sign in with a password or a client certificate");

/// Each parameter, with its environment variable and its values.
const PARAMETERS: &[(&str, Option<&str>, Values)] = &[
    ("host", Some("PGHOST"), Text),
    ("hostaddr", Some("PGHOSTADDR"), IpAddresses),
    ("port", Some("PGPORT"), Ports),
    ("dbname", Some("PGDATABASE"), Text),
    ("user", Some("PGUSER"), Text),
    ("password", Some("PGPASSWORD"), Text),
    ("passfile", Some("PGPASSFILE"), Text),
    ("service", Some("PGSERVICE"), Text),
    ("options", Some("PGOPTIONS"), Text),
    ("application_name", Some("PGAPPNAME"), Text),
    ("fallback_application_name", None, Text),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT"), Integer),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS"), OneOf(TARGETS)),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS"), OneOf(&["disable", "random"])),
    ("keepalives", None, Integer),
    ("keepalives_idle", None, Integer),
    ("keepalives_interval", None, Integer),
    ("keepalives_count", None, Integer),
    ("tcp_user_timeout", None, Integer),
    ("sslmode", Some("PGSSLMODE"), OneOf(SSL_MODES)),
    ("sslrootcert", Some("PGSSLROOTCERT"), Text),
    ("sslcrl", Some("PGSSLCRL"), Text),
    ("sslcrldir", Some("PGSSLCRLDIR"), Text),
    ("sslcert", Some("PGSSLCERT"), Text),
    ("sslkey", Some("PGSSLKEY"), Text),
    ("sslcertmode", Some("PGSSLCERTMODE"), OneOf(&["disable", "allow"])),
    ("sslsni", Some("PGSSLSNI"), OneOf(&["0", "1"])),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION"), OneOf(TLS_VERSIONS)),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION"), OneOf(&["TLSv1.2", "TLSv1.3"])),
    ("sslnegotiation", Some("PGSSLNEGOTIATION"), OneOf(&["postgres"])),
    ("channel_binding", Some("PGCHANNELBINDING"), OneOf(&["disable", "prefer"])),
    ("gssencmode", Some("PGGSSENCMODE"), OneOf(&["disable", "prefer"])),
    ("replication", None, OneOf(&["false", "off", "no", "0"])),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION"), OneOf(&["3.0"])),
    ("max_protocol_version", Some("PGMAXPROTOCOLVERSION"), OneOf(&["3.0", "3.2", "latest"])),
    // PGCLIENTENCODING describes the user's terminal, so it does not apply here.
    ("client_encoding", None, OneOf(&["UTF8", "UTF-8", "unicode", "auto"])),
    // This is refused later, and only for a Unix socket, because libpq ignores it over TCP.
    ("requirepeer", Some("PGREQUIREPEER"), Text),
    // These four have no effect. PostgreSQL has dropped TLS compression, and a server that asks for
    // GSSAPI is an error.
    ("sslcompression", None, Text),
    ("krbsrvname", None, Text),
    ("gsslib", None, Text),
    ("gssdelegation", None, Text),
    ("require_auth", Some("PGREQUIREAUTH"), Unsupported("check the server with verify-full")),
    ("sslpassword", None, Unsupported("decrypt the key with `openssl pkey`")),
    ("sslkeylogfile", None, Unsupported("remove it")),
    ("scram_client_key", None, USE_A_PASSWORD),
    ("scram_server_key", None, USE_A_PASSWORD),
    ("oauth_issuer", None, USE_A_PASSWORD),
    ("oauth_client_id", None, USE_A_PASSWORD),
    ("oauth_client_secret", None, USE_A_PASSWORD),
    ("oauth_scope", None, USE_A_PASSWORD),
];

impl Values {
    /// Returns the value in its standard spelling, or else what is wrong with it. The message does
    /// not repeat the value, which may be part of a password.
    fn check(self, value: &str) -> Result<&str, String> {
        let each = |is_valid: fn(&str) -> bool| {
            value.split(',').map(str::trim).all(|item| item.is_empty() || is_valid(item))
        };
        match self {
            // An empty sslmode is most likely a variable that was meant to hold a strict mode.
            _ if value.is_empty() && !matches!(self, OneOf(SSL_MODES)) => Ok(value),
            _ if value.contains('\0') => Err("holds a zero byte; remove it".to_owned()),
            Text => Ok(value),
            Integer if value.trim().parse::<i32>().is_ok() => Ok(value.trim()),
            Integer => Err("is not a whole number; write one, with no unit".to_owned()),
            Ports if each(|port| port.parse::<u16>().is_ok_and(|port| port > 0)) => Ok(value),
            Ports => Err("is not a port; write a number from 1 to 65535".to_owned()),
            IpAddresses if each(|ip| ip.parse::<IpAddr>().is_ok()) => Ok(value),
            IpAddresses => Err("is not an IP address; give a name as `host`".to_owned()),
            OneOf(words) => {
                let word = words.iter().find(|word| word.eq_ignore_ascii_case(value));
                word.copied().ok_or_else(|| {
                    format!("has a value that is not supported; use one of: {}", words.join(", "))
                })
            }
            Unsupported(advice) => Err(format!("is not supported; {advice}")),
        }
    }
}

/// Parameters whose values have been checked. It has no `Debug`, because it may hold a password.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    /// Sets a parameter, replacing any earlier value.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), InvalidValue> {
        // libpq accepts JDBC's spelling, and one from before sslmode existed.
        let (name, value) = match (name, value) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
            ("requiressl", "0") => ("sslmode", "prefer"),
            other => other,
        };
        let Some(&(name, _, values)) = PARAMETERS.iter().find(|known| known.0 == name) else {
            return Err(InvalidValue::new(
                "a parameter is not one of libpq's; check the spelling of names such as sslmode, \
                 sslrootcert, host and connect_timeout",
            ));
        };
        let value =
            values.check(value).map_err(|why| InvalidValue::new(format!("{name} {why}")))?;
        self.0.insert(name, value.to_owned());
        Ok(())
    }

    /// An empty value stands for the built-in default, so it gives `None`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn integer(&self, name: &str) -> Option<i32> {
        self.get(name)?.parse().ok()
    }

    /// The items of a comma-separated value. An item may be empty.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).into_iter().flat_map(|list| list.split(',')).map(str::trim).collect()
    }

    /// Takes each parameter that has not been set from `defaults`.
    pub fn fill_from(&mut self, defaults: Self) {
        for (name, value) in defaults.0 {
            self.0.entry(name).or_insert(value);
        }
    }

    /// Takes each parameter that has not been set from its environment variable.
    pub fn fill_from_variables(
        &mut self,
        variable: impl Fn(&str) -> Result<Option<String>, InvalidValue>,
    ) -> Result<(), InvalidValue> {
        for &(name, variable_name, values) in PARAMETERS {
            if let Some(variable_name) = variable_name.filter(|_| !self.0.contains_key(name))
                && let Some(value) = variable(variable_name)?
            {
                let invalid = |why| InvalidValue::new(format!("{variable_name} {why}"));
                self.0.insert(name, values.check(&value).map_err(invalid)?.to_owned());
            }
        }
        if variable("PGREQUIRESSL")?.is_some_and(|value| value.starts_with('1')) {
            self.0.entry("sslmode").or_insert_with(|| "require".to_owned());
        }
        Ok(())
    }
}

//! The scheme of a server's URL.

use std::{fmt, str::FromStr};

use crate::{InvalidValue, deserialize_from_str, quoted};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scheme {
    #[default]
    Http,
    Https,
    Tcp,
    Udp,
}

impl Scheme {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

impl FromStr for Scheme {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let name = text.trim().trim_end_matches("://");
        let all = [Self::Http, Self::Https, Self::Tcp, Self::Udp];
        all.into_iter().find(|scheme| name.eq_ignore_ascii_case(scheme.as_str())).ok_or_else(|| {
            let name = quoted(name);
            InvalidValue::new(format!(
                "{name} is not a scheme here; use http://, https://, tcp:// or udp://"
            ))
        })
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

deserialize_from_str!(Scheme, deserialize_str, "http, https, tcp or udp");
crate::serialize_as_text!(Scheme);

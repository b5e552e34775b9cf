//! The admin address through which a command-line tool reaches a balancer.

use std::net::Ipv4Addr;

use crate::{InvalidValue, Scheme, ServerUrl, quoted};

pub const ADMIN_PORT: u16 = 8900;

/// Parses an admin address. Empty text means `127.0.0.1:8900`.
///
/// The URL of a dashboard page is accepted. So is a listen address such as `:8900`, because the
/// balancer reads the same variable, `STEELYARD_ADMIN`, to learn where to listen.
pub fn admin_url(text: &str) -> Result<ServerUrl, InvalidValue> {
    let text = text.trim();
    let after_scheme = text.find("://").map_or(0, |at| at + "://".len());
    let path = text[after_scheme..].find('/').filter(|_| !text.contains('@'));
    let origin = path.map_or(text, |at| &text[..after_scheme + at]);
    let url: ServerUrl = match origin.trim_start_matches('*').trim_start_matches(':') {
        _ if text.is_empty() => format!("127.0.0.1:{ADMIN_PORT}").parse(),
        port if port.bytes().all(|b| b.is_ascii_digit()) => format!("127.0.0.1:{port}").parse(),
        _ => origin.parse(),
    }?;
    match url.scheme() {
        Scheme::Http | Scheme::Https => {
            Ok(url.replace_unspecified_host(Ipv4Addr::LOCALHOST.into()))
        }
        _ => Err(InvalidValue::new(format!(
            "{} is not an admin address; write one like http://127.0.0.1:{ADMIN_PORT}",
            quoted(text)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listen_address_is_accepted_as_the_admin_url() {
        for text in ["", " 8900 ", ":8900", "*:8900", "0.0.0.0:8900", "HTTP://127.0.0.1:8900/lab?q"]
        {
            assert_eq!(admin_url(text).unwrap().to_string(), "http://127.0.0.1:8900", "{text}");
        }
        for (text, hint) in [("70000", "1 to 65535"), ("tcp://a:1", "like http://")] {
            assert!(admin_url(text).unwrap_err().to_string().contains(hint), "{text}");
        }
    }
}

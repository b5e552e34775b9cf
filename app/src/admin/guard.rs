//! Who may use the admin side. Whoever can register a server can receive users' traffic.

use std::{net::IpAddr, str::FromStr};

use axum::{
    extract::Request,
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use lb_core::model::InvalidValue;
use subtle::ConstantTimeEq;

use super::{Shared, problem::Problem};

/// The admin token. It has no `Debug`, so it cannot slip into a log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// As a bearer token, or as the password that a browser asks for.
    fn is_in(&self, authorization: &str) -> bool {
        let is_token = |offered: &[u8]| bool::from(offered.ct_eq(self.0.as_bytes()));
        let Some((scheme, credentials)) = authorization.split_once(' ') else { return false };
        if scheme.eq_ignore_ascii_case("bearer") {
            return is_token(credentials.trim().as_bytes());
        }
        let pair = BASE64_STANDARD.decode(credentials.trim()).unwrap_or_default();
        scheme.eq_ignore_ascii_case("basic")
            && pair.splitn(2, |&b| b == b':').nth(1).is_some_and(is_token)
    }
}

impl FromStr for Token {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let token = text.trim();
        if (1..=1024).contains(&token.len()) && token.bytes().all(|b| b.is_ascii_graphic()) {
            return Ok(Self(token.to_owned()));
        }
        Err(InvalidValue::new("a token is ASCII with no spaces; `openssl rand -hex 24` makes one"))
    }
}

pub async fn check(admin: Shared, request: Request, next: Next) -> Result<Response, Problem> {
    admit(request.headers(), admin.token.as_ref())?;
    Ok(next.run(request).await)
}

fn admit(headers: &HeaderMap, token: Option<&Token>) -> Result<(), Problem> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let forbidden = |detail| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    let host = text(header::HOST);

    // A browser names the page that makes a request. Only the dashboard itself may.
    let origin = text(header::ORIGIN).map(|origin| origin.split_once("://").unwrap_or_default().1);
    if origin.is_some_and(|origin| !host.is_some_and(|host| host.eq_ignore_ascii_case(origin))) {
        return forbidden(
            "pages of other sites may not use the admin API; open the dashboard itself",
        );
    }
    match token {
        Some(token) if text(header::AUTHORIZATION).is_some_and(|offer| token.is_in(offer)) => {
            Ok(())
        }
        Some(_) => Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "this needs the token in STEELYARD_ADMIN_TOKEN; send it as `Authorization: Bearer`",
        )),
        None if host.is_none_or(cannot_be_rebound) => Ok(()),
        None => forbidden(
            "without a token the admin side answers only to localhost or an IP address; \
             use one of those, or set STEELYARD_ADMIN_TOKEN",
        ),
    }
}

/// Anyone can point a name of their own at 127.0.0.1, and so make their page the same origin.
fn cannot_be_rebound(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        name == "localhost" || name.ends_with(".localhost") || name.parse::<IpAddr>().is_ok()
    })
}

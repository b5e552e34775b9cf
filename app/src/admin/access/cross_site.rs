//! Stops other sites from using the admin server through an operator's browser (CSRF and DNS
//! rebinding).

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};

use super::control::Access;
use crate::admin::problem::Problem;

/// The `Content-Security-Policy`: a page may load only the balancer's own files, and run only the
/// scripts that carry `nonce`.
pub fn content_policy(nonce: Option<&str>) -> HeaderValue {
    let scripts =
        nonce.map(|nonce| format!("; script-src 'self' 'nonce-{nonce}' 'wasm-unsafe-eval'"));
    let policy = format!(
        "default-src 'none'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'{}",
        scripts.unwrap_or_default()
    );
    policy.try_into().unwrap_or(HeaderValue::from_static("default-src 'none'"))
}

pub async fn reject_cross_site(
    access: State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let rejection_reason = rejection_reason(request.headers(), access.tokens().are_set());
    rejection_reason.map_or(Ok(()), |detail| Err(Problem::new(StatusCode::FORBIDDEN, detail)))?;
    Ok(next.run(request).await)
}

fn rejection_reason(headers: &HeaderMap, has_tokens: bool) -> Option<&'static str> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST);
    // A browser sends the requesting page's origin. Only the dashboard's own origin is allowed.
    let origin = text(header::ORIGIN).map(|origin| origin.split_once("://").unwrap_or_default().1);
    if origin.is_some_and(|origin| !host.is_some_and(|host| host.eq_ignore_ascii_case(origin))) {
        return Some("pages of other sites may not use the admin API; open the dashboard itself");
    }
    // Anyone can point their own domain at 127.0.0.1, which would make their page the same origin.
    (!has_tokens && !host.is_none_or(is_loopback)).then_some(
        "without a token the admin side answers only to localhost or a loopback address; \
         use one of those, or set STEELYARD_ADMIN_TOKEN",
    )
}

pub fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        let is_own = |ip: IpAddr| ip.to_canonical().is_loopback();
        name == "localhost" || name.ends_with(".localhost") || name.parse().is_ok_and(is_own)
    })
}

//! The middleware that identifies the caller of every protected route.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, Request, State},
    http::{Method, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{
    control::{Access, bearer},
    sign_in,
};

/// Adds the caller's `Principal` to the request. Redirects an unauthenticated browser to the
/// sign-in page.
pub async fn identify(
    access: State<Arc<Access>>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let accepted = request.headers().get(header::ACCEPT);
    let wants_page = request.method() == Method::GET
        && bearer(request.headers()).is_none()
        && accepted.is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
    match access.identify(request.headers(), caller.ip().to_canonical()) {
        Ok(principal) => {
            let (method, path) = (request.method(), request.uri().path());
            tracing::debug!("{caller} calls {method} {path} as {}", principal.role.name());
            request.extensions_mut().insert(principal);
            next.run(request).await
        }
        Err(_) if wants_page => sign_in::redirect(request.uri()).into_response(),
        Err(problem) => problem.into_response(),
    }
}

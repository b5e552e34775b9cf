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

/// Gives the request its `Pass`. A browser that has none is sent to the sign-in.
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
        Ok(pass) => {
            let (method, path) = (request.method(), request.uri().path());
            tracing::debug!("{caller} calls {method} {path} as {}", pass.role.name());
            request.extensions_mut().insert(pass);
            next.run(request).await
        }
        Err(_) if wants_page => sign_in::detour(request.uri()).into_response(),
        Err(problem) => problem.into_response(),
    }
}

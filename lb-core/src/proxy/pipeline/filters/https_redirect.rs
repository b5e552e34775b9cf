//! `tls.redirect`: redirects plain HTTP requests to HTTPS.

use std::ops::ControlFlow;

use http::{
    HeaderValue, StatusCode,
    header::{HOST, LOCATION},
    uri::Authority,
};

use super::filter::{Filter, FilterConfig, Stage};
use crate::{
    config::Redirect,
    http::forwarded,
    proxy::pipeline::{context::RequestContext, local_response::LocalResponse},
};

pub(super) struct HttpsRedirect {
    port: u16,
}

impl Filter for HttpsRedirect {
    /// A redirected request needs no pool, and must not count towards one.
    const STAGE: Stage = Stage::BeforeRouting;

    fn build(config: &FilterConfig) -> Option<Self> {
        let port = match config.settings.redirect {
            Redirect::Off => return None,
            Redirect::ToPort(port) => port.get(),
            Redirect::ToListener => config.settings.https_port?,
        };
        Some(Self { port })
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        let Some(location) = self.location(request) else { return ControlFlow::Continue(()) };
        let response = LocalResponse::text(
            StatusCode::PERMANENT_REDIRECT,
            "This site is served over HTTPS.\n",
        );
        ControlFlow::Break(response.with_header(LOCATION, location))
    }
}

impl HttpsRedirect {
    /// The request's URL over HTTPS, or `None` if the request is not to be redirected.
    fn location(&self, request: &RequestContext) -> Option<HeaderValue> {
        let (target, headers) = (request.head.target().as_str(), request.head.headers());
        let is_exempt = request.peer.is_secure
            || forwarded::was_secure(headers)
            // A CA must reach its challenge while the certificate is missing or has expired.
            || target.starts_with("/.well-known/acme-challenge/")
            || target == "*";
        if is_exempt {
            return None;
        }
        let authority = Authority::try_from(headers.get(HOST)?.as_bytes()).ok()?;
        let port = if self.port == 443 { String::new() } else { format!(":{}", self.port) };
        HeaderValue::from_bytes(format!("https://{}{port}{target}", authority.host()).as_bytes())
            .ok()
    }
}

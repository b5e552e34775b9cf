//! One probe, over the network. It connects as a request would, and speaks the pool's protocol.

mod http1;
mod http2;

use std::{error::Error, io};

use http::{HeaderName, HeaderValue, Request, StatusCode, Uri, header};
use tokio::{net::TcpStream, time::timeout};

use super::Probe;
use crate::{
    config::Protocol,
    model::{HttpProbe, ProbeKind, quoted},
    net::{self, fault},
    registry::Watch,
};

/// How much of a reply is searched for `body_contains` and `json`.
const BODY_LIMIT: usize = 64 * 1024;
const USER_AGENT: &str = concat!("steelyard-probe/", env!("CARGO_PKG_VERSION"));

type Failure = Box<dyn Error + Send + Sync>;

pub(super) async fn probe(watch: &Watch) -> Probe {
    let policy = watch.policy.load_full();
    let limit = policy.timeout;
    let probing = async {
        // Always a new connection: a kept one would pass for a server that accepts no more.
        let (stream, _) = net::connect(&watch.backend, limit).await?;
        match policy.kind {
            // Boxed, since this future is part of every server's task.
            ProbeKind::Http => Box::pin(exchange(watch, &policy.http, stream)).await,
            // With checks off, only a server that has refused a request is probed.
            ProbeKind::Tcp | ProbeKind::Off => Ok(Probe::Pass),
        }
    };
    match timeout(limit, probing).await {
        Ok(outcome) => {
            outcome.unwrap_or_else(|failure| explain(&*failure, watch.backend.protocol()))
        }
        Err(_) => Probe::Fail(fault::no_answer_in(limit)),
    }
}

async fn exchange(watch: &Watch, check: &HttpProbe, stream: TcpStream) -> Result<Probe, Failure> {
    let is_good = |status: StatusCode| check.statuses.contains(status.as_u16());
    let checks_body = check.body_contains.is_some() || check.json.is_some();
    let wanted = |status| if checks_body && is_good(status) { BODY_LIMIT } else { 0 };
    let request = request(watch, check)?;
    let (status, mut body) = match watch.backend.protocol() {
        Protocol::Http1 => http1::ask(stream, request, wanted).await?,
        Protocol::Http2 => Box::pin(http2::ask(stream, request, wanted)).await?,
    };
    if !is_good(status) {
        return Ok(Probe::Fail(format!("status {}", status.as_u16())));
    }
    body.truncate(BODY_LIMIT);
    Ok(body_mismatch(check, &body).map_or(Probe::Pass, Probe::Fail))
}

fn request(watch: &Watch, check: &HttpProbe) -> Result<Request<()>, Failure> {
    let mut request = Request::new(());
    *request.method_mut() = check.method.get().clone();
    let headers = request.headers_mut();
    headers.insert(header::HOST, watch.backend.host_header());
    headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
    headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
    for (name, value) in check.headers.iter() {
        headers.insert(name.parse::<HeaderName>()?, value.parse()?);
    }
    let mut target = Uri::builder().path_and_query(check.path.to_string());
    if watch.backend.protocol() == Protocol::Http2
        && let Some(host) = headers.remove(header::HOST)
    {
        target = target.scheme("http").authority(host.as_bytes());
    }
    *request.uri_mut() = target.build()?;
    Ok(request)
}

fn body_mismatch(check: &HttpProbe, body: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(body);
    let within = if body.len() == BODY_LIMIT { " in its first 64 KiB" } else { "" };
    if let Some(wanted) = check.body_contains.as_ref().filter(|wanted| !text.contains(*wanted)) {
        return Some(format!("body lacks {}{within}", quoted(wanted)));
    }
    let fields = check.json.as_ref()?;
    match serde_json::from_str(text.trim_start_matches('\u{feff}')) {
        Ok(reply) => fields.mismatch(&reply),
        Err(_) => Some(format!("body is not JSON{within}")),
    }
}

fn explain(failure: &(dyn Error + 'static), protocol: Protocol) -> Probe {
    match (fault::behind::<io::Error>(failure), protocol) {
        (Some(socket), _) if fault::is_local(socket) => Probe::NotSent,
        (Some(socket), _) => Probe::Fail(fault::describe(socket)),
        (None, Protocol::Http1) => Probe::Fail("no valid HTTP/1 reply".to_owned()),
        (None, Protocol::Http2) => Probe::Fail("no valid HTTP/2 reply".to_owned()),
    }
}

//! Sends one probe. It connects in the same way as a request, and uses the pool's protocol.

mod http1;
mod http2;

use std::{error::Error, io, time::Duration};

use http::{HeaderName, HeaderValue, Request, StatusCode, Uri, header};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::Probe;
use crate::{
    config::{Protocol, Transport},
    model::{HealthPolicy, HttpProbe, ProbeKind, Scheme, quoted},
    net::{error, proxy_protocol, udp},
    registry::ProbeTarget,
    upstream::Backend,
};

/// How much of a reply is searched for `body_contains` and `json`.
const MAX_BODY_BYTES: usize = 64 * 1024;
const USER_AGENT: &str = concat!("steelyard-probe/", env!("CARGO_PKG_VERSION"));

type BoxError = Box<dyn Error + Send + Sync>;

/// A connection, with or without TLS.
trait Connection: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Connection for T {}

pub(super) async fn probe(target: &ProbeTarget) -> Probe {
    let policy = target.policy.load_full();
    let (backend, limit) = (&*target.backend, policy.timeout);
    let probing = async {
        // With checks off, only a server that has refused a request is probed.
        match (policy.kind, backend.url().scheme()) {
            (ProbeKind::Udp, _) | (ProbeKind::Off, Scheme::Udp) => {
                return Box::pin(probe_udp(backend, limit)).await;
            }
            _ => {}
        }
        // A probe always opens a new connection. On a reused connection, a server that accepts no
        // new ones would pass.
        let (mut stream, _) = backend.connect_tcp(limit).await?;
        if backend.protocol() == Protocol::Http2 || backend.url().scheme() == Scheme::Https {
            stream.set_nodelay(true)?;
        }
        stream
            .write_all(&proxy_protocol::write(backend.send_proxy(), Transport::Tcp, None))
            .await?;
        // These futures are boxed, because they would otherwise enlarge every server's task.
        match backend.tls_client_config(backend.protocol())? {
            Some((config, name)) => {
                Box::pin(async {
                    let stream = TlsConnector::from(config).connect(name, stream).await?;
                    exchange(target, &policy, stream).await
                })
                .await
            }
            None => Box::pin(exchange(target, &policy, stream)).await,
        }
    };
    match timeout(limit, probing).await {
        Ok(outcome) => {
            outcome.unwrap_or_else(|failure| classify_error(&*failure, target.backend.protocol()))
        }
        Err(_) => Probe::Fail(error::no_answer_in(limit)),
    }
}

/// A UDP server need not reply, so silence passes. A closed port causes an error within one round
/// trip.
async fn probe_udp(backend: &Backend, limit: Duration) -> Result<Probe, BoxError> {
    let socket = backend.connect_udp(limit).await?;
    socket.send(&proxy_protocol::write(backend.send_proxy(), Transport::Udp, None))?;
    let received =
        timeout(limit / 4, socket.when_readable(|socket| udp::receive(socket, &mut [0]))).await;
    Ok(received.ok().transpose().map(|_| Probe::Pass)?)
}

async fn exchange(
    target: &ProbeTarget,
    policy: &HealthPolicy,
    mut stream: impl Connection,
) -> Result<Probe, BoxError> {
    if policy.kind != ProbeKind::Http {
        // Under TLS this sends `close_notify`, without which a server logs an error.
        let _ = stream.shutdown().await;
        if target.backend.url().scheme() == Scheme::Https
            // TLS 1.3 refuses a client's certificate only after the handshake.
            && let Ok(Err(error)) = timeout(policy.timeout / 4, stream.read_u8()).await
            && error.kind() == io::ErrorKind::InvalidData
        {
            return Err(error.into());
        }
        return Ok(Probe::Pass);
    }
    let check = &policy.http;
    let is_good = |status: StatusCode| check.statuses.contains(status.as_u16());
    let checks_body = check.body_contains.is_some() || check.json.is_some();
    let wanted = |status| if checks_body && is_good(status) { MAX_BODY_BYTES } else { 0 };
    let request = request(target, check)?;
    let (status, mut body) = match target.backend.protocol() {
        Protocol::Http1 => http1::send_request(stream, request, wanted).await?,
        Protocol::Http2 => Box::pin(http2::send_request(stream, request, wanted)).await?,
    };
    if !is_good(status) {
        return Ok(Probe::Fail(format!("status {}", status.as_u16())));
    }
    body.truncate(MAX_BODY_BYTES);
    Ok(body_mismatch(check, &body).map_or(Probe::Pass, Probe::Fail))
}

fn request(target: &ProbeTarget, check: &HttpProbe) -> Result<Request<()>, BoxError> {
    let mut request = Request::new(());
    *request.method_mut() = check.method.get().clone();
    let headers = request.headers_mut();
    headers.insert(header::HOST, target.backend.host_header());
    headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
    headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
    for (name, value) in check.headers.iter() {
        headers.insert(name.parse::<HeaderName>()?, value.parse()?);
    }
    let mut uri = Uri::builder().path_and_query(check.path.to_string());
    if target.backend.protocol() == Protocol::Http2
        && let Some(host) = headers.remove(header::HOST)
    {
        uri = uri.scheme(target.backend.http_scheme()).authority(host.as_bytes());
    }
    *request.uri_mut() = uri.build()?;
    Ok(request)
}

fn body_mismatch(check: &HttpProbe, body: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(body);
    let within = if body.len() == MAX_BODY_BYTES { " in its first 64 KiB" } else { "" };
    if let Some(wanted) = check.body_contains.as_ref().filter(|wanted| !text.contains(*wanted)) {
        return Some(format!("body lacks {}{within}", quoted(wanted)));
    }
    let fields = check.json.as_ref()?;
    match serde_json::from_str(text.trim_start_matches('\u{feff}')) {
        Ok(reply) => fields.mismatch(&reply),
        Err(_) => Some(format!("body is not JSON{within}")),
    }
}

fn classify_error(failure: &(dyn Error + 'static), protocol: Protocol) -> Probe {
    match (error::find_source::<io::Error>(failure), protocol) {
        (Some(socket), _) if error::is_local(socket) => Probe::NotSent,
        (Some(socket), _) => Probe::Fail(error::describe(socket)),
        (None, Protocol::Http1) => Probe::Fail("no valid HTTP/1 reply".to_owned()),
        (None, Protocol::Http2) => Probe::Fail("no valid HTTP/2 reply".to_owned()),
    }
}

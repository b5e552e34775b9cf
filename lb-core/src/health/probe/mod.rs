//! Sends one probe. It connects in the same way as a request, and uses the pool's protocol.

mod grpc;
mod http1;
mod http2;

use std::{error::Error, io};

use http::{HeaderName, HeaderValue, Request, StatusCode, Uri, header};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout},
};
use tokio_rustls::TlsConnector;

use crate::{
    config::{HostHeader, Protocol, ProxyProtocol, Transport},
    model::{HealthPolicy, HttpProbe, Port, ProbeKind, Scheme, ServerUrl, quoted},
    net::{
        error,
        proxy_protocol::{self, AddrPair},
        udp,
    },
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ProbeResult {
    Pass,
    /// The server refused the connection, or gave a wrong answer.
    Fail(String),
    /// The server gave no answer in time, so it may only be slow.
    TimedOut(String),
    /// The balancer could not carry the probe out, which says nothing about the server.
    NotSent(Option<String>),
}

/// One probe of one server.
struct ProbeAttempt<'a> {
    backend: &'a Backend,
    policy: &'a HealthPolicy,
    /// A management port. Another listener serves it, so the pool's `protocol` and `send_proxy` do
    /// not apply to it.
    port: Option<Port>,
    protocol: Protocol,
    send_proxy: ProxyProtocol,
}

pub(super) async fn probe(target: &ProbeTarget) -> ProbeResult {
    let (policy, began) = (target.policy.load_full(), Instant::now());
    let (backend, attempt) = (&target.backend, ProbeAttempt::new(&target.backend, &policy));
    let result = match backend.stall_clock().timeout(policy.timeout, attempt.run()).await {
        Some(Ok(result)) => result,
        Some(Err(failure)) => classify_error(&*failure, attempt.protocol),
        None => ProbeResult::TimedOut(error::no_answer_in(policy.timeout)),
    };
    // A server may rightly give up on a probe that the balancer left half done.
    if matches!(result, ProbeResult::Fail(_)) && backend.stalled_since(began) > policy.timeout {
        return ProbeResult::NotSent(None);
    }
    result
}

impl<'a> ProbeAttempt<'a> {
    fn new(backend: &'a Backend, policy: &'a HealthPolicy) -> Self {
        let is_other = |port: &Port| port.get() != backend.url().port();
        let port =
            policy.options().port.filter(|port| is_other(port) && policy.kind != ProbeKind::Off);
        let (mut protocol, send_proxy) = match port {
            Some(_) => (Protocol::Http1, ProxyProtocol::Off),
            None => (backend.protocol(), backend.send_proxy()),
        };
        if policy.options().is_grpc {
            protocol = Protocol::Http2;
        }
        Self { backend, policy, port, protocol, send_proxy }
    }

    async fn run(&self) -> Result<ProbeResult, BoxError> {
        let Self { backend, policy, .. } = self;
        // With checks off, only a server that has refused a request is probed.
        if let (ProbeKind::Udp, _) | (ProbeKind::Off, Scheme::Udp) =
            (policy.kind, backend.url().scheme())
        {
            return Box::pin(self.send_datagram()).await;
        }
        // A probe always opens a new connection. On a reused connection, a server that accepts no
        // new ones would pass.
        let (mut stream, _) = Box::pin(backend.connect_to_port(self.port, policy.timeout)).await?;
        if self.protocol == Protocol::Http2 || backend.url().scheme() == Scheme::Https {
            stream.set_nodelay(true)?;
        }
        let header = self.proxy_header(&stream)?;
        stream.write_all(&header).await?;
        // These futures are boxed, because they would otherwise enlarge every server's task.
        match backend.tls_client_config(self.protocol)? {
            Some((config, name)) => {
                Box::pin(async {
                    self.exchange(TlsConnector::from(config).connect(name, stream).await?).await
                })
                .await
            }
            None => Box::pin(self.exchange(stream)).await,
        }
    }

    /// Gives the connection's own addresses, as the specification asks of a health check. Some
    /// servers reject a header without addresses, or pass their application no client address.
    fn proxy_header(&self, stream: &TcpStream) -> io::Result<Vec<u8>> {
        if self.send_proxy == ProxyProtocol::Off {
            return Ok(Vec::new());
        }
        let addresses = AddrPair { client: stream.local_addr()?, local: stream.peer_addr()? };
        Ok(proxy_protocol::write(self.send_proxy, Transport::Tcp, Some(addresses)))
    }

    /// A UDP server need not reply, so silence passes. A closed port causes an error within one
    /// round trip.
    async fn send_datagram(&self) -> Result<ProbeResult, BoxError> {
        let socket = self.backend.connect_udp_to_port(self.port).await?;
        socket.send(&proxy_protocol::write(self.send_proxy, Transport::Udp, None))?;
        let reply = socket.when_readable(|socket| udp::receive(socket, &mut [0]));
        let received = timeout(self.policy.timeout / 4, reply).await;
        Ok(received.ok().transpose().map(|_| ProbeResult::Pass)?)
    }

    async fn exchange(&self, mut stream: impl Connection) -> Result<ProbeResult, BoxError> {
        let policy = self.policy;
        if policy.kind != ProbeKind::Http {
            // Under TLS this sends `close_notify`, without which a server logs an error.
            let _ = stream.shutdown().await;
            if self.backend.url().scheme() == Scheme::Https
                // TLS 1.3 refuses a client's certificate only after the handshake.
                && let Ok(Err(error)) = timeout(policy.timeout / 4, stream.read_u8()).await
                && error.kind() == io::ErrorKind::InvalidData
            {
                return Err(error.into());
            }
            return Ok(ProbeResult::Pass);
        }
        if policy.options().is_grpc {
            let (request, service) =
                (self.request(grpc::PATH)?, policy.options().service.as_deref());
            return Box::pin(grpc::check(stream, request, service.unwrap_or_default())).await;
        }
        let check = &policy.http;
        let is_good = |status: StatusCode| check.statuses.contains(status.as_u16());
        let checks_body = check.body_contains.is_some() || check.json.is_some();
        let wanted = |status| if checks_body && is_good(status) { MAX_BODY_BYTES } else { 0 };
        let request = self.request(&check.path.to_string())?;
        let sent = match self.protocol {
            Protocol::Http1 => http1::send_request(stream, request, wanted).await,
            Protocol::Http2 => Box::pin(http2::send_request(stream, request, wanted)).await,
        };
        let (status, mut body) = match sent {
            Err(failure) if http2::was_reset_by_server(&*failure) => {
                // This is how a gRPC server says that it has no such route, so it counts as a 404.
                let passes = is_good(StatusCode::NOT_FOUND) && !checks_body;
                let advice = "it reset the request; for a gRPC server, use `health: grpc`";
                return Ok(if passes {
                    ProbeResult::Pass
                } else {
                    ProbeResult::Fail(advice.into())
                });
            }
            sent => sent?,
        };
        if !is_good(status) {
            return Ok(ProbeResult::Fail(format!("status {}", status.as_u16())));
        }
        body.truncate(MAX_BODY_BYTES);
        Ok(body_mismatch(check, &body).map_or(ProbeResult::Pass, ProbeResult::Fail))
    }

    fn host(&self) -> Result<HeaderValue, BoxError> {
        let is_fixed = || {
            matches!(self.backend.pool_shared.forwarding.load().host_header, HostHeader::Fixed(_))
        };
        Ok(match self.port.filter(|_| !is_fixed()) {
            Some(port) => {
                ServerUrl::new(self.backend.url().host().clone(), port).authority().parse()?
            }
            None => self.backend.host_header(),
        })
    }

    fn request(&self, path: &str) -> Result<Request<()>, BoxError> {
        let (check, mut request) = (&self.policy.http, Request::new(()));
        *request.method_mut() = check.method.get().clone();
        let headers = request.headers_mut();
        headers.insert(header::HOST, self.host()?);
        headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
        for (name, value) in check.headers.iter() {
            headers.insert(name.parse::<HeaderName>()?, value.parse()?);
        }
        let mut uri = Uri::builder().path_and_query(path);
        if self.protocol == Protocol::Http2
            && let Some(host) = headers.remove(header::HOST)
        {
            uri = uri.scheme(self.backend.http_scheme()).authority(host.as_bytes());
        }
        *request.uri_mut() = uri.build()?;
        Ok(request)
    }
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

fn classify_error(failure: &(dyn Error + 'static), protocol: Protocol) -> ProbeResult {
    match (error::find_source::<io::Error>(failure), protocol) {
        (Some(socket), _) if error::is_local(socket) => ProbeResult::NotSent(None),
        (Some(socket), _) if socket.kind() == io::ErrorKind::TimedOut => {
            ProbeResult::TimedOut(error::describe(socket))
        }
        (Some(socket), _) => ProbeResult::Fail(error::describe(socket)),
        (None, Protocol::Http1) => ProbeResult::Fail("no valid HTTP/1 reply".to_owned()),
        (None, Protocol::Http2) => ProbeResult::Fail("no valid HTTP/2 reply".to_owned()),
    }
}

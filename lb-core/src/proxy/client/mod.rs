//! One client connection, in whichever version of HTTP it opens with.

mod body;
mod closing;
mod head_scan;
mod http1;
mod http2;
mod interim;
mod socket;
mod stream;

use std::{
    net::{IpAddr, SocketAddr},
    rc::Rc,
    time::Duration,
};

pub(super) use body::ClientBody;
pub(super) use closing::turn_away;
use http::HeaderValue;
pub(super) use interim::Interim;
pub(super) use socket::{Line, Socket};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};

use super::{vigil::Busy, worker::Worker};

/// How long a connection may sit between requests.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(super) struct Client {
    pub worker: Rc<Worker>,
    pub address: IpAddr,
    /// `address`, ready for a header.
    pub address_text: HeaderValue,
    /// It is a proxy whose word on earlier hops is believed.
    pub is_trusted: bool,
}

/// One request's tie to its connection.
pub(super) struct Call {
    pub client: Rc<Client>,
    pub busy: Busy,
    pub interim: Rc<Interim>,
    /// Only on HTTP/1.
    pub line: Option<Rc<Line>>,
    /// The time from the head's first byte to its last.
    pub head_took: Duration,
    /// The head had a `Content-Length`, which hyper hides when it also had a `Transfer-Encoding`.
    pub had_length: bool,
}

pub(super) async fn serve(worker: Rc<Worker>, mut stream: TcpStream, peer: SocketAddr) {
    let address = peer.ip().to_canonical();
    let Ok(address_text) = HeaderValue::try_from(address.to_string()) else { return };
    // Only latency suffers if this fails.
    let _ = stream.set_nodelay(true);

    let reading = timeout(worker.longest_request_head(), read_opening(&mut stream));
    let Some(Ok(Some(opening))) = worker.hang_up.run_until_cancelled(reading).await else { return };
    let is_trusted = worker.trusted_proxies.contains(address);
    let client = Rc::new(Client { worker, address, address_text, is_trusted });
    if opening.starts_with(HTTP2_PREFACE) {
        // Boxed, so that HTTP/1 connections do not carry its size.
        Box::pin(http2::serve(client, stream, opening)).await;
    } else {
        http1::serve(client, stream, opening).await;
    }
}

/// Reads until it is clear whether the client speaks HTTP/2.
async fn read_opening(stream: &mut TcpStream) -> Option<Vec<u8>> {
    // No buffer is held for a client that says nothing.
    stream.readable().await.ok()?;
    let mut opening = Vec::with_capacity(4096);
    while opening.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&opening) {
        stream.read_buf(&mut opening).await.ok().filter(|&read| read > 0)?;
    }
    Some(opening)
}

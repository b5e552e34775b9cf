//! One client connection, in whichever version of HTTP it opens with.

mod head_scan;
mod http1;
mod http2;
mod http2_body;
mod http2_stream;
mod interim;
mod linger;
mod socket;

use std::{
    future::poll_fn,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    sync::atomic::Ordering::Relaxed,
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use http::HeaderValue;
pub(crate) use http2_body::ClientBody;
pub(crate) use interim::Interim;
pub(crate) use linger::turn_away;
pub(crate) use socket::{Line, Socket};

use super::{idle_timer::Busy, runtime::worker::Worker};
use crate::{
    config::Redirect,
    net::{
        proxy_protocol::Ends,
        socket::{Tag, Wire},
    },
};

/// How long a connection may sit between requests.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(crate) struct Client {
    pub worker: Rc<Worker>,
    /// The other end, or the client that its PROXY header names.
    pub peer: SocketAddr,
    pub address: IpAddr,
    /// `address`, ready for a header.
    pub address_text: HeaderValue,
    pub is_secure: bool,
    /// What its PROXY header says that it has called.
    called: Option<Box<SocketAddr>>,
    wire: Tag,
}

impl Client {
    pub fn new(
        worker: Rc<Worker>,
        wire: &Wire,
        peer: SocketAddr,
        told: Option<Ends>,
        is_secure: bool,
    ) -> Rc<Self> {
        let (peer, called) =
            told.map_or((peer, None), |told| (told.client, Some(told.local.into())));
        let address = peer.ip().to_canonical();
        // An address is always a valid value.
        let address_text = address.to_string().parse().unwrap_or(HeaderValue::from_static(""));
        Rc::new(Self { worker, peer, address, address_text, is_secure, called, wire: wire.tag() })
    }

    /// `None` if it has gone.
    pub fn ends(&self) -> Option<Ends> {
        let local = self.called.as_deref().copied().or_else(|| self.wire.local_address())?;
        Some(Ends { client: self.peer, local })
    }

    /// Where its requests are redirected to, if they are.
    pub fn https_port(&self) -> Option<u16> {
        match self.worker.rules(|rules| rules.redirect) {
            _ if self.is_secure => None,
            Redirect::Off => None,
            Redirect::ToPort(port) => Some(port.get()),
            Redirect::ToListener => {
                Some(self.worker.shared.https_port.load(Relaxed)).filter(|&port| port != 0)
            }
        }
    }

    /// It is a proxy whose word on earlier hops is believed. A reload can change that.
    pub fn is_trusted(&self) -> bool {
        self.worker.rules(|rules| rules.trusted_proxies.contains(self.address))
    }
}

/// One request's tie to its connection.
pub(crate) struct Call {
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

/// An idle connection holds only this future. The larger ones that serve requests are boxed.
pub(crate) async fn serve(client: Rc<Client>, stream: Wire) {
    let line = Line::new();
    let vigil = line.vigil.clone();
    let worker = client.worker.clone();
    let mut socket =
        Socket { stream, unread: Bytes::new(), line: Some(line.clone()), vigil, worker };

    // Until it is clear whether the client speaks HTTP/2.
    while socket.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.unread) {
        let patience = client.worker.longest_request_head();
        if !has_news(&client.worker, &socket, patience).await || !socket.read_ahead() {
            return;
        }
    }
    if socket.unread.starts_with(HTTP2_PREFACE) {
        return Box::pin(http2::serve(client, Socket { line: None, ..socket })).await;
    }
    loop {
        let Some(idle) = Box::pin(http1::serve(&client, &line, socket)).await else { return };
        socket = idle;
        if socket.unread.is_empty() && !has_news(&client.worker, &socket, KEEP_ALIVE).await {
            return;
        }
    }
}

/// Waits for something to read, with no buffer. False if the connection is to be closed instead.
fn has_news(worker: &Worker, socket: &Socket, patience: Duration) -> impl Future<Output = bool> {
    poll_fn(move |context| match socket.stream.poll_read_ready(context) {
        Poll::Ready(ready) => Poll::Ready(ready.is_ok()),
        // The end of the last reply may still be waiting for room.
        Poll::Pending
            if worker.is_hanging_up.get() && socket.stream.poll_drain(context).is_ready() =>
        {
            Poll::Ready(false)
        }
        Poll::Pending => {
            socket.vigil.poll_until(context, socket.vigil.moved() + patience).map(|()| false)
        }
    })
}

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
pub(crate) use linger::reject;
pub(crate) use socket::{ClientSocket, Http1State};

use super::{idle_timer::ActiveGuard, runtime::worker::Worker};
use crate::{
    config::Redirect,
    net::{
        proxy_protocol::AddrPair,
        socket::{Socket, WeakSocket},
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
    socket: WeakSocket,
}

impl Client {
    pub fn new(
        worker: Rc<Worker>,
        socket: &Socket,
        peer: SocketAddr,
        told: Option<AddrPair>,
        is_secure: bool,
    ) -> Rc<Self> {
        let (peer, called) =
            told.map_or((peer, None), |told| (told.client, Some(told.local.into())));
        let address = peer.ip().to_canonical();
        // An address is always a valid value.
        let address_text = address.to_string().parse().unwrap_or(HeaderValue::from_static(""));
        Rc::new(Self {
            worker,
            peer,
            address,
            address_text,
            is_secure,
            called,
            socket: socket.downgrade(),
        })
    }

    /// `None` if it has gone.
    pub fn ends(&self) -> Option<AddrPair> {
        let local = self.called.as_deref().copied().or_else(|| self.socket.local_address())?;
        Some(AddrPair { client: self.peer, local })
    }

    /// Where its requests are redirected to, if they are.
    pub fn https_port(&self) -> Option<u16> {
        match self.worker.settings(|settings| settings.redirect) {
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
        self.worker.settings(|settings| settings.trusted_proxies.contains(self.address))
    }
}

/// One request's tie to its connection.
pub(crate) struct Call {
    pub client: Rc<Client>,
    pub active: ActiveGuard,
    pub interim: Rc<Interim>,
    /// Only on HTTP/1.
    pub line: Option<Rc<Http1State>>,
    /// The time from the head's first byte to its last.
    pub head_took: Duration,
    /// The head had a `Content-Length`, which hyper hides when it also had a `Transfer-Encoding`.
    pub had_length: bool,
}

/// An idle connection holds only this future. The larger ones that serve requests are boxed.
pub(crate) async fn serve(client: Rc<Client>, stream: Socket) {
    let line = Http1State::new();
    let timer = line.timer.clone();
    let worker = client.worker.clone();
    let mut socket =
        ClientSocket { stream, unread: Bytes::new(), line: Some(line.clone()), timer, worker };

    // Until it is clear whether the client speaks HTTP/2.
    while socket.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.unread) {
        let idle_timeout = client.worker.longest_request_head();
        if !has_news(&client.worker, &socket, idle_timeout).await || !socket.read_ahead() {
            return;
        }
    }
    if socket.unread.starts_with(HTTP2_PREFACE) {
        return Box::pin(http2::serve(client, ClientSocket { line: None, ..socket })).await;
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
fn has_news(
    worker: &Worker,
    socket: &ClientSocket,
    idle_timeout: Duration,
) -> impl Future<Output = bool> {
    poll_fn(move |context| match socket.stream.poll_read_ready(context) {
        Poll::Ready(ready) => Poll::Ready(ready.is_ok()),
        // The end of the last reply may still be waiting for room.
        Poll::Pending
            if worker.is_closing_idle.get() && socket.stream.poll_drain(context).is_ready() =>
        {
            Poll::Ready(false)
        }
        Poll::Pending => socket
            .timer
            .poll_until(context, socket.timer.last_activity() + idle_timeout)
            .map(|()| false),
    })
}

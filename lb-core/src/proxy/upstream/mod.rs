//! One worker's connections to servers.

mod http1;
mod http2;

use std::{cell::RefCell, collections::BTreeMap, io, rc::Rc, sync::Arc, time::Duration};

use http::{Request, Response};
pub(super) use http1::bare;
use hyper::{body::Incoming, client::conn::TrySendError};
use tokio::{
    sync::Mutex,
    task::{spawn_local, yield_now},
    time::{Instant, sleep},
};

use super::{
    relay::Progress,
    upload::{RequestBody, Upload},
};
use crate::{config::Protocol, registry::Backend};

const MOST_IDLE_PER_SERVER: usize = 512;
/// How long an unused connection is kept, unless its server says that it keeps them for less.
const KEEP_IDLE: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_secs(2);

pub(super) type Sent = Result<Response<Incoming>, TrySendError<Request<RequestBody>>>;

/// By [`Backend::key`].
#[derive(Default)]
pub(super) struct Upstreams(RefCell<BTreeMap<u64, Kept>>);

struct Kept {
    backend: Arc<Backend>,
    /// Newest last, and taken first: it is the least likely to have been closed by the server.
    idle: Vec<(http1::Connection, Instant)>,
    shared: Vec<Rc<http2::Connection>>,
    /// Lets a burst of requests share one new HTTP/2 connection, rather than open one each.
    connecting: Rc<Mutex<()>>,
}

/// A connection, or a stream on one, that is in use. Dropping it ends it.
pub(super) struct Upstream {
    link: Link,
    was_reused: bool,
    keep_for: Duration,
    home: Rc<Upstreams>,
}

enum Link {
    Http1(http1::Connection),
    Http2(http2::Stream),
}

impl Upstreams {
    pub fn start() -> Rc<Self> {
        let upstreams = Rc::new(Self::default());
        let swept = upstreams.clone();
        spawn_local(async move {
            loop {
                sleep(SWEEP_EVERY).await;
                swept.sweep(Instant::now());
            }
        });
        upstreams
    }

    pub async fn reuse(
        self: &Rc<Self>,
        backend: &Backend,
        protocol: Protocol,
        now: Instant,
    ) -> Option<Upstream> {
        if protocol == Protocol::Http2 {
            return Some(self.lend(Link::Http2(self.free_stream(backend)?), true));
        }
        loop {
            let (connection, until) = self.0.borrow_mut().get_mut(&backend.key())?.idle.pop()?;
            if !connection.is_ready() {
                // Its task may not have run since the last reply ended.
                yield_now().await;
            }
            if now < until && connection.is_ready() && backend.is_at(connection.address) {
                return Some(self.lend(Link::Http1(connection), true));
            }
        }
    }

    pub async fn connect(
        self: &Rc<Self>,
        backend: &Arc<Backend>,
        protocol: Protocol,
        within: Duration,
        must_be_new: bool,
    ) -> io::Result<Upstream> {
        if protocol == Protocol::Http1 {
            return Ok(
                self.lend(Link::Http1(http1::Connection::open(backend, within).await?), false)
            );
        }
        let connecting = self.with(backend, |kept| kept.connecting.clone());
        let began = Instant::now();
        // Those who have waited out another's attempt make their own, all at once.
        let _turn = tokio::time::timeout(within / 2, connecting.lock()).await;
        let is_new = |stream: &http2::Stream| !must_be_new || stream.is_newer_than(began);
        if let Some(stream) = self.free_stream(backend).filter(is_new) {
            return Ok(self.lend(Link::Http2(stream), !must_be_new));
        }
        let connection = http2::Connection::open(backend, within).await?;
        self.with(backend, |kept| kept.shared.push(connection.clone()));
        Ok(self.lend(Link::Http2(connection.stream()), false))
    }

    /// Gives descriptors back, when the process has none left.
    pub fn close_idle(&self) {
        self.sweep(Instant::now() + KEEP_IDLE);
    }

    fn free_stream(&self, backend: &Backend) -> Option<http2::Stream> {
        let servers = self.0.borrow();
        let mut newest_first = servers.get(&backend.key())?.shared.iter().rev();
        newest_first
            .find(|shared| shared.has_room() && backend.is_at(shared.address))
            .map(http2::Connection::stream)
    }

    fn lend(self: &Rc<Self>, link: Link, was_reused: bool) -> Upstream {
        Upstream { link, was_reused, keep_for: KEEP_IDLE, home: self.clone() }
    }

    fn with<T>(&self, backend: &Arc<Backend>, work: impl FnOnce(&mut Kept) -> T) -> T {
        let fresh = || Kept {
            backend: backend.clone(),
            idle: Vec::new(),
            shared: Vec::new(),
            connecting: Rc::default(),
        };
        work(self.0.borrow_mut().entry(backend.key()).or_insert_with(fresh))
    }

    /// Lets go of connections that have idled for long, or whose server is out of rotation.
    fn sweep(&self, now: Instant) {
        self.0.borrow_mut().retain(|_, kept| {
            kept.idle.retain(|(connection, until)| !connection.is_closed() && now < *until);
            kept.shared.retain(|shared| shared.is_worth_keeping(now, KEEP_IDLE));
            kept.backend.is_usable() && !(kept.idle.is_empty() && kept.shared.is_empty())
        });
    }
}

impl Upstream {
    pub fn was_reused(&self) -> bool {
        self.was_reused
    }

    pub async fn send(&mut self, request: Request<RequestBody>) -> Sent {
        match &mut self.link {
            Link::Http1(connection) => connection.sender.try_send_request(request).await,
            Link::Http2(stream) => Box::pin(stream.send(request)).await,
        }
    }

    /// Stops reusing the connection well before its server says that it will close it. A POST that
    /// met the close could not be repeated.
    pub fn expire_before(&mut self, server_keeps: Option<Duration>) {
        if let Some(time) = server_keeps {
            self.keep_for =
                time.saturating_sub(Duration::from_secs(1)).max(time / 2).min(KEEP_IDLE);
        }
    }

    /// Waits for the end of an upload that its server has already answered.
    pub async fn until_sent(&mut self, upload: &Upload) {
        match &mut self.link {
            Link::Http1(connection) => _ = connection.sender.ready().await,
            Link::Http2(_) => {
                while upload.progress() == Progress::UnderWay && upload.is_being_sent() {
                    sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    /// Keeps the connection for a later request to `backend`.
    pub fn keep_for(self, backend: &Arc<Backend>) {
        let Link::Http1(connection) = self.link else { return };
        self.home.with(backend, |kept| {
            if kept.idle.len() < MOST_IDLE_PER_SERVER && !connection.is_closed() {
                kept.idle.push((connection, Instant::now() + self.keep_for));
            }
        });
    }
}

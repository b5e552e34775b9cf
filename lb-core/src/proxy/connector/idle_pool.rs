//! The connections that one worker keeps open for later requests.

use std::{cell::RefCell, collections::BTreeMap, io, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};

use super::{Dial, Link, ServerConnection, http1, http2};
use crate::{
    config::Protocol, net::socket::WriteBatch, proxy::downstream::Client, upstream::Backend,
};

const MOST_IDLE_PER_SERVER: usize = 512;
/// How long an unused connection is kept, unless its server says that it keeps them for less.
const KEEP_IDLE: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct ConnectionPool {
    /// By [`Backend::key`].
    servers: RefCell<BTreeMap<u64, Kept>>,
    write_batch: Rc<WriteBatch>,
}

struct Kept {
    backend: Arc<Backend>,
    /// Newest last, and taken first: it is the least likely to have been closed by the server.
    idle: Vec<(Box<http1::Connection>, Instant)>,
    shared: Vec<Rc<http2::Connection>>,
    /// Lets a burst of requests share one new HTTP/2 connection, rather than open one each.
    connecting: Rc<Mutex<()>>,
}

impl ConnectionPool {
    pub fn new(write_batch: Rc<WriteBatch>) -> Rc<Self> {
        Rc::new(Self { servers: RefCell::default(), write_batch })
    }

    pub async fn keep_sweeping(self: Rc<Self>) {
        loop {
            sleep(SWEEP_EVERY).await;
            self.sweep(Instant::now());
        }
    }

    pub fn reuse(
        self: &Rc<Self>,
        backend: &Backend,
        protocol: Protocol,
        client: Option<&Rc<Client>>,
        now: Instant,
    ) -> Option<ServerConnection> {
        if protocol == Protocol::Http2 {
            return Some(self.lend(Link::Http2(self.free_stream(backend, client)?), true));
        }
        loop {
            let mut servers = self.servers.borrow_mut();
            let idle = &mut servers.get_mut(&backend.key())?.idle;
            let newest = idle.iter().rposition(|(connection, _)| connection.to.is_for(client))?;
            let (connection, until) = idle.remove(newest);
            if now < until && connection.is_idle() && connection.to.still_holds(backend) {
                return Some(self.lend(Link::Http1(connection), true));
            }
        }
    }

    pub async fn connect(
        self: &Rc<Self>,
        backend: &Arc<Backend>,
        protocol: Protocol,
        client: Option<&Rc<Client>>,
        within: Duration,
        must_be_new: bool,
    ) -> io::Result<ServerConnection> {
        let dial = Dial { backend, within, client, write_batch: &self.write_batch };
        if protocol == Protocol::Http1 {
            let connection = http1::Connection::open(dial).await?;
            return Ok(self.lend(Link::Http1(connection), false));
        }
        let connecting = self.with(backend, |kept| kept.connecting.clone());
        let began = Instant::now();
        // Those who have waited out another's attempt, or cannot share it, make their own.
        let idle_timeout = if client.is_some() { Duration::ZERO } else { within / 2 };
        let _turn = tokio::time::timeout(idle_timeout, connecting.lock()).await;
        let is_new = |stream: &http2::Stream| !must_be_new || stream.is_newer_than(began);
        if let Some(stream) = self.free_stream(backend, client).filter(|stream| is_new(stream)) {
            return Ok(self.lend(Link::Http2(stream), !must_be_new));
        }
        let connection = http2::Connection::open(dial).await?;
        self.with(backend, |kept| kept.shared.push(connection.clone()));
        Ok(self.lend(Link::Http2(connection.stream()), false))
    }

    pub(super) fn keep(
        &self,
        backend: &Arc<Backend>,
        connection: Box<http1::Connection>,
        now: Instant,
    ) {
        // Well before its server would close it, since a POST that met the close cannot be repeated.
        let early = |time: Duration| time.saturating_sub(Duration::from_secs(1)).max(time / 2);
        let until = now + connection.server_keeps().map_or(KEEP_IDLE, early).min(KEEP_IDLE);
        self.with(backend, |kept| {
            // The oldest goes, since it may be that of a client who has left.
            if kept.idle.len() == MOST_IDLE_PER_SERVER {
                kept.idle.remove(0);
            }
            kept.idle.push((connection, until));
        });
    }

    /// Gives descriptors back, when the process has none left.
    pub fn close_idle(&self) {
        self.sweep(Instant::now() + KEEP_IDLE);
    }

    fn free_stream(
        &self,
        backend: &Backend,
        client: Option<&Rc<Client>>,
    ) -> Option<Box<http2::Stream>> {
        let servers = self.servers.borrow();
        let mut newest_first = servers.get(&backend.key())?.shared.iter().rev();
        newest_first
            .find(|shared| {
                shared.to.is_for(client) && shared.has_room() && shared.to.still_holds(backend)
            })
            .map(http2::Connection::stream)
    }

    fn lend(self: &Rc<Self>, link: Link, was_reused: bool) -> ServerConnection {
        ServerConnection { link, was_reused, home: self.clone() }
    }

    fn with<T>(&self, backend: &Arc<Backend>, work: impl FnOnce(&mut Kept) -> T) -> T {
        let fresh = || Kept {
            backend: backend.clone(),
            idle: Vec::new(),
            shared: Vec::new(),
            connecting: Rc::default(),
        };
        work(self.servers.borrow_mut().entry(backend.key()).or_insert_with(fresh))
    }

    /// Lets go of connections that have idled for long, or whose server is out of rotation.
    fn sweep(&self, now: Instant) {
        self.servers.borrow_mut().retain(|_, kept| {
            kept.idle.retain(|(connection, until)| {
                connection.is_idle() && now < *until && !connection.to.is_orphaned()
            });
            kept.shared.retain(|shared| {
                shared.is_worth_keeping(now, KEEP_IDLE) && !shared.to.is_orphaned()
            });
            kept.backend.is_usable() && !(kept.idle.is_empty() && kept.shared.is_empty())
        });
    }
}

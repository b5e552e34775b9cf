//! The connections that one worker keeps open for later requests.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::Instant};

use super::{Target, http1, http2};
use crate::upstream::Backend;

const MAX_IDLE_PER_SERVER: usize = 512;
/// How long an idle connection is kept, unless the server's `Keep-Alive` header gives less.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct ConnectionPool {
    /// The key is [`Backend::key`].
    servers: RefCell<BTreeMap<u64, ServerPool>>,
}

struct ServerPool {
    backend: Arc<Backend>,
    /// Idle connections with their expiry times. The newest is last and is reused first, because
    /// the server is least likely to have closed it.
    http1: Vec<(Box<http1::Connection>, Instant)>,
    /// These stay in the pool while they are in use, because requests share them.
    http2: Vec<Rc<http2::Connection>>,
    /// Lets a burst of requests share one new HTTP/2 connection, and not open one each.
    http2_connect_lock: Rc<Mutex<()>>,
}

impl ConnectionPool {
    pub fn take_http1(&self, target: &Target, now: Instant) -> Option<Box<http1::Connection>> {
        let mut servers = self.servers.borrow_mut();
        let idle = &mut servers.get_mut(&target.backend.key())?.http1;
        loop {
            let newest =
                idle.iter().rposition(|(connection, _)| connection.info.has_same_owner(target))?;
            let (connection, expires) = idle.remove(newest);
            if now < expires && connection.is_idle() && connection.info.is_current(target.backend) {
                return Some(connection);
            }
        }
    }

    pub fn put_http1(
        &self,
        backend: &Arc<Backend>,
        connection: Box<http1::Connection>,
        now: Instant,
    ) {
        // The connection expires well before the server would close it. A POST that raced with the
        // close could not be retried.
        let with_margin =
            |time: Duration| time.saturating_sub(Duration::from_secs(1)).max(time / 2);
        let expires = now
            + connection.keep_alive_timeout().map_or(IDLE_TIMEOUT, with_margin).min(IDLE_TIMEOUT);
        self.with_server(backend, |server| {
            // The oldest is dropped, because it may belong to a client that has left.
            if server.http1.len() == MAX_IDLE_PER_SERVER {
                server.http1.remove(0);
            }
            server.http1.push((connection, expires));
        });
    }

    /// Reserves a stream on the newest HTTP/2 connection that has room for one.
    pub fn reserve_http2_stream(&self, target: &Target) -> Option<Box<http2::Stream>> {
        let servers = self.servers.borrow();
        let mut newest_first = servers.get(&target.backend.key())?.http2.iter().rev();
        let usable = newest_first.find(|connection| {
            connection.info.has_same_owner(target)
                && connection.has_room()
                && connection.info.is_current(target.backend)
        });
        usable.map(http2::Connection::stream)
    }

    pub fn add_http2(&self, backend: &Arc<Backend>, connection: Rc<http2::Connection>) {
        self.with_server(backend, |server| server.http2.push(connection));
    }

    pub fn http2_connect_lock(&self, backend: &Arc<Backend>) -> Rc<Mutex<()>> {
        self.with_server(backend, |server| server.http2_connect_lock.clone())
    }

    /// Closes about the oldest quarter of the idle connections, so that one pass over the pool frees
    /// many descriptors. Returns false if there are none.
    pub fn close_oldest_idle(&self) -> bool {
        let count = || -> usize {
            self.servers.borrow().values().map(|it| it.http1.len() + it.http2.len()).sum()
        };
        let mut expiries = Vec::from_iter(
            self.servers.borrow().values().flat_map(|it| &it.http1).map(|&(_, expires)| expires),
        );
        let (before, quarter) = (count(), expiries.len() / 4);
        if expiries.is_empty() {
            self.close_idle();
        } else {
            self.close_expired(*expiries.select_nth_unstable(quarter).1);
        }
        count() < before
    }

    pub fn close_idle(&self) {
        self.close_expired(Instant::now() + IDLE_TIMEOUT);
    }

    /// Drops one server's connections whose owner has gone.
    pub fn close_orphaned(&self, server: u64) {
        if let Some(server) = self.servers.borrow_mut().get_mut(&server) {
            server.http1.retain(|(connection, _)| !connection.info.is_orphaned());
            server.http2.retain(|connection| !connection.info.is_orphaned());
        }
    }

    /// Drops connections that have been idle for too long, or whose server can get no requests.
    pub fn close_expired(&self, now: Instant) {
        self.servers.borrow_mut().retain(|_, server| {
            server.http1.retain(|(connection, expires)| {
                connection.is_idle() && now < *expires && !connection.info.is_orphaned()
            });
            server.http2.retain(|connection| {
                connection.is_worth_keeping(now, IDLE_TIMEOUT) && !connection.info.is_orphaned()
            });
            (server.backend.is_usable() || server.backend.is_slow())
                && !(server.http1.is_empty() && server.http2.is_empty())
        });
    }

    fn with_server<T>(&self, backend: &Arc<Backend>, work: impl FnOnce(&mut ServerPool) -> T) -> T {
        let empty = || ServerPool {
            backend: backend.clone(),
            http1: Vec::new(),
            http2: Vec::new(),
            http2_connect_lock: Rc::default(),
        };
        work(self.servers.borrow_mut().entry(backend.key()).or_insert_with(empty))
    }
}

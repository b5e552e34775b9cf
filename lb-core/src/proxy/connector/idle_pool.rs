//! The connections that one worker keeps open for later requests.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::Mutex, time::Instant};

use super::{Target, dial::OwnerKey, http1, http2};
use crate::upstream::Backend;

/// Connections that hold a sign-in do not count.
const MAX_IDLE_PER_SERVER: usize = 512;
/// How long an idle connection is kept, unless the server's `Keep-Alive` header gives less.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct ConnectionPool {
    /// The key is [`Backend::key`].
    servers: RefCell<BTreeMap<u64, ServerPool>>,
    /// These let a burst of requests with the same server and owner share one new HTTP/2 connection,
    /// and not open one each. A lock lasts while a request is connecting.
    http2_connect_locks: RefCell<BTreeMap<(u64, OwnerKey), WeakLock>>,
}

type WeakLock = Weak<Mutex<()>>;

struct ServerPool {
    backend: Arc<Backend>,
    /// The newest is last and is reused first, because the server is least likely to have closed it.
    http1: Vec<IdleConnection>,
    /// These stay in the pool while they are in use, because requests share them.
    http2: Vec<Rc<http2::Connection>>,
}

struct IdleConnection {
    connection: Box<http1::Connection>,
    expires: Instant,
    /// A sign-in's next request will use this connection, so it is not closed to make room. Each
    /// sign-in has only one such connection to a server, however many its client has opened.
    holds_sign_in: bool,
}

impl ConnectionPool {
    pub fn take_http1(&self, target: &Target, now: Instant) -> Option<Box<http1::Connection>> {
        let mut servers = self.servers.borrow_mut();
        let idle = &mut servers.get_mut(&target.backend.key())?.http1;
        loop {
            let newest = idle.iter().rposition(|it| it.connection.info.has_same_owner(target))?;
            let IdleConnection { connection, expires, .. } = idle.remove(newest);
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
            let (idle, holds_sign_in) = (&mut server.http1, connection.info.is_for_sign_in);
            if holds_sign_in {
                let owner = connection.info.owner_key();
                for older in idle.iter_mut().filter(|it| it.connection.info.owner_key() == owner) {
                    older.holds_sign_in = false;
                }
            }
            idle.push(IdleConnection { connection, expires, holds_sign_in });
            // The oldest is dropped, because it may belong to a client that has left.
            if idle.len() > MAX_IDLE_PER_SERVER
                && idle.iter().filter(|it| !it.holds_sign_in).count() > MAX_IDLE_PER_SERVER
                && let Some(oldest) = idle.iter().position(|it| !it.holds_sign_in)
            {
                idle.remove(oldest);
            }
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

    pub fn http2_connect_lock(&self, target: &Target) -> Rc<Mutex<()>> {
        let mut locks = self.http2_connect_locks.borrow_mut();
        let known = locks.entry((target.backend.key(), target.owner_key())).or_default();
        let lock = known.upgrade().unwrap_or_default();
        *known = Rc::downgrade(&lock);
        lock
    }

    /// Closes about the oldest quarter of the idle connections, so that one pass over the pool frees
    /// many descriptors. Returns false if there are none.
    pub fn close_oldest_idle(&self) -> bool {
        let count = || -> usize {
            self.servers.borrow().values().map(|it| it.http1.len() + it.http2.len()).sum()
        };
        let mut expiries = Vec::from_iter(
            self.servers
                .borrow()
                .values()
                .flat_map(|it| &it.http1)
                .filter(|it| !it.holds_sign_in)
                .map(|it| it.expires),
        );
        let (before, quarter) = (count(), expiries.len() / 4);
        if expiries.is_empty() {
            self.close_idle();
        } else {
            self.close_expiring(Instant::now(), *expiries.select_nth_unstable(quarter).1);
        }
        count() < before
    }

    pub fn close_idle(&self) {
        let now = Instant::now();
        self.close_expiring(now, now + IDLE_TIMEOUT);
    }

    /// Drops one server's connections whose owner has gone.
    pub fn close_orphaned(&self, server: u64) {
        if let Some(server) = self.servers.borrow_mut().get_mut(&server) {
            server.http1.retain(|it| !it.connection.info.is_orphaned());
            server.http2.retain(|connection| !connection.info.is_orphaned());
        }
    }

    /// Drops connections that have been idle for too long, or whose server can get no requests.
    pub fn close_expired(&self, now: Instant) {
        self.close_expiring(now, now);
        self.http2_connect_locks.borrow_mut().retain(|_, lock| lock.strong_count() > 0);
    }

    /// Also drops the connections that would expire by `cutoff`, unless they hold a live sign-in.
    fn close_expiring(&self, now: Instant, cutoff: Instant) {
        let time_for = |holds_sign_in| if holds_sign_in { now } else { cutoff };
        self.servers.borrow_mut().retain(|_, server| {
            server.http1.retain(|IdleConnection { connection, expires, holds_sign_in }| {
                connection.is_idle()
                    && time_for(*holds_sign_in) < *expires
                    && !connection.info.is_orphaned()
            });
            server.http2.retain(|connection| {
                connection.is_worth_keeping(time_for(connection.info.is_for_sign_in), IDLE_TIMEOUT)
                    && !connection.info.is_orphaned()
            });
            (server.backend.is_usable() || server.backend.is_slow())
                && !(server.http1.is_empty() && server.http2.is_empty())
        });
    }

    fn with_server<T>(&self, backend: &Arc<Backend>, work: impl FnOnce(&mut ServerPool) -> T) -> T {
        let empty =
            || ServerPool { backend: backend.clone(), http1: Vec::new(), http2: Vec::new() };
        work(self.servers.borrow_mut().entry(backend.key()).or_insert_with(empty))
    }
}

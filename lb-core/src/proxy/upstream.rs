//! One worker's connections to servers.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    io,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, task::spawn_local, time::timeout};

use super::body::RequestBody;
use crate::{io_fault, registry::Backend};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MOST_IDLE_PER_SERVER: usize = 512;
const SWEEP_EVERY: Duration = Duration::from_secs(2);
/// Age is counted in sweeps, which spares each request a look at the clock.
const IDLE_SWEEPS: u64 = 15;

/// The idle connections, by [`Backend::key`].
#[derive(Default)]
pub(super) struct Upstreams {
    idle: RefCell<BTreeMap<u64, Idle>>,
    sweeps: Cell<u64>,
}

struct Idle {
    backend: Arc<Backend>,
    /// Newest last, and taken first: it is the least likely to have been closed by the server.
    senders: Vec<(SendRequest<RequestBody>, u64)>,
}

/// A connection that is in use. Dropping it closes it.
pub(super) struct Upstream {
    pub sender: SendRequest<RequestBody>,
    home: Rc<Upstreams>,
}

impl Upstreams {
    pub fn start() -> Rc<Self> {
        let upstreams = Rc::new(Self::default());
        let swept = upstreams.clone();
        spawn_local(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                swept.sweep();
            }
        });
        upstreams
    }

    pub async fn reuse(self: &Rc<Self>, backend: &Backend) -> Option<Upstream> {
        loop {
            let (mut sender, _) = self.idle.borrow_mut().get_mut(&backend.key())?.senders.pop()?;
            if sender.ready().await.is_ok() {
                return Some(Upstream { sender, home: self.clone() });
            }
        }
    }

    pub async fn connect(self: &Rc<Self>, backend: &Backend) -> io::Result<Upstream> {
        let url = backend.url();
        let connecting = async {
            match url.socket_addr() {
                Some(address) => TcpStream::connect(address).await,
                None => TcpStream::connect(url.authority()).await,
            }
        };
        let too_slow = |_| io::Error::other(io_fault::no_answer_in(CONNECT_TIMEOUT));
        let stream = timeout(CONNECT_TIMEOUT, connecting).await.map_err(too_slow)??;
        stream.set_nodelay(true)?;
        let (sender, connection) =
            http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        spawn_local(connection);
        Ok(Upstream { sender, home: self.clone() })
    }

    /// Closes connections that have idled for long, or whose server is out of rotation.
    fn sweep(&self) {
        let now = self.sweeps.get() + 1;
        self.sweeps.set(now);
        self.idle.borrow_mut().retain(|_, idle| {
            idle.senders
                .retain(|(sender, since)| !sender.is_closed() && now - since <= IDLE_SWEEPS);
            idle.backend.is_usable() && !idle.senders.is_empty()
        });
    }
}

impl Upstream {
    /// Keeps the connection for a later request to `backend`.
    pub fn keep_for(self, backend: &Arc<Backend>) {
        let mut servers = self.home.idle.borrow_mut();
        let idle = servers
            .entry(backend.key())
            .or_insert_with(|| Idle { backend: backend.clone(), senders: Vec::new() });
        if idle.senders.len() < MOST_IDLE_PER_SERVER && !self.sender.is_closed() {
            idle.senders.push((self.sender, self.home.sweeps.get()));
        }
    }
}

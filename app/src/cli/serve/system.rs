//! What the balancer asks of the operating system: sockets, descriptors and signals.

use std::{
    future::poll_fn,
    io,
    net::{SocketAddr, TcpListener},
    task::Poll,
};

use rustix::process::{Resource, Signal, getrlimit, setrlimit};
use tokio::{net::TcpSocket, signal::unix};

use super::error::StartError;

const BACKLOG: u32 = 4096;

/// `flag` is the flag or key that chooses another address.
pub fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener, StartError> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // A restart must not wait for the last run's connections to time out.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)?.into_std()
    };
    bind().map_err(|error| StartError::Listen { address, flag: flag.to_owned(), error })
}

/// A request takes two descriptors, and the usual soft limit is 1024.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // Where that is refused, the present limit still works for fewer connections.
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Signals that no longer end the process.
pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    pub fn catch(signals: &[Signal]) -> io::Result<Self> {
        let catch = |&signal: &Signal| Ok((signal, unix::signal(signal.as_raw().into())?));
        signals.iter().map(catch).collect::<Result<_, _>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        poll_fn(|context| {
            let mut caught = self.0.iter_mut();
            let come = caught.find_map(|(signal, stream)| {
                stream.poll_recv(context).is_ready().then_some(*signal)
            });
            come.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

//! Opens listening sockets, and raises the limit on file descriptors.

use std::net::{SocketAddr, TcpListener};

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::TcpSocket;

use super::error::StartError;

const BACKLOG: u32 = 4096;

/// `flag` names the flag or key that sets the address, for the error message.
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
    // If this is refused, the current limit still works, for fewer connections.
    let _ = setrlimit(Resource::Nofile, limit);
}

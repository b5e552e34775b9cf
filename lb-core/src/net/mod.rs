//! Reaching servers, in one way for requests and for probes.

pub(crate) mod fault;
pub(crate) mod fields;
mod names;
pub(crate) mod preamble;
pub(crate) mod reply;
pub(crate) mod tls;
pub(crate) mod udp;

use std::{io, net::SocketAddr, time::Duration};

pub use fault::describe;
pub use names::{Lookup, Resolver};
use tokio::{
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};

use crate::registry::Backend;

/// Tries the server's addresses in turn, each with its part of the time that is left.
pub(crate) async fn connect(
    backend: &Backend,
    within: Duration,
) -> io::Result<(TcpStream, SocketAddr)> {
    let too_slow = || fault::timed_out(within);
    let deadline = Instant::now() + within;
    let addresses = timeout_at(deadline, backend.addresses()).await.map_err(|_| too_slow())?;
    let mut failure = io::Error::other("host name not found");
    for (left, &address) in (1..=addresses.len() as u32).rev().zip(addresses.iter()) {
        if let Err(barred) = backend.may_be_at(address) {
            failure = io::Error::other(barred);
            continue;
        }
        let part = deadline.duration_since(Instant::now()) / left;
        failure = match timeout(part, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok((stream, address)),
            Ok(Err(error)) => match fault::in_reaching(address, error) {
                error if fault::is_local(&error) => return Err(error),
                error => error,
            },
            Err(_) => too_slow(),
        };
    }
    Err(failure)
}

/// The most files and sockets that this process may have open.
pub fn descriptor_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// The most bytes in a message's head, from a client or a server.
pub(crate) const LARGEST_HEAD: usize = 128 * 1024;
/// The most fields in it.
pub(crate) const MOST_FIELDS: usize = 1024;

//! Reaching servers, in one way for requests and for probes.

mod dns;
pub(crate) mod error;
pub(crate) mod proxy_protocol;
pub(crate) mod tls;
pub(crate) mod udp;

use std::{io, net::SocketAddr, time::Duration};

pub use dns::{Lookup, Resolver};
pub use error::describe;
use tokio::{
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};

use crate::upstream::Backend;

/// Tries the server's addresses in turn, each with its part of the time that is left.
pub(crate) async fn connect(
    backend: &Backend,
    within: Duration,
) -> io::Result<(TcpStream, SocketAddr)> {
    let too_slow = || error::timed_out(within);
    let deadline = Instant::now() + within;
    let addresses = timeout_at(deadline, backend.addresses()).await.map_err(|_| too_slow())?;
    let mut failure = io::Error::other("host name not found");
    for (left, &address) in (1..=addresses.len() as u32).rev().zip(addresses.iter()) {
        if let Err(barred) = backend.check_address(address) {
            failure = io::Error::other(barred);
            continue;
        }
        let part = deadline.duration_since(Instant::now()) / left;
        failure = match timeout(part, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok((stream, address)),
            Ok(Err(error)) => match error::in_reaching(address, error) {
                error if error::is_local(&error) => return Err(error),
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

//! The sockets of the HTTPS, TCP and UDP listeners. A reload or an upgrade keeps the sockets that
//! the new config still uses.

use std::{
    io,
    net::UdpSocket,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use lb_core::{
    config::{Config, Endpoint, Transport},
    proxy::Listener,
};

use super::{error::StartError, system};

/// Each socket with its configured address, whose port may be 0.
#[derive(Default)]
pub struct BoundSockets(pub Vec<(Endpoint, OwnedFd)>);

impl BoundSockets {
    /// Returns the sockets that `config` needs, and a listener on each. Sockets that are already
    /// open are duplicated, so `self` is unchanged.
    pub fn for_config(&self, config: &Config) -> Result<(Self, Vec<Listener>), StartError> {
        let (mut spare, mut bound, mut extra_listeners) =
            (Vec::from_iter(&self.0), Vec::new(), Vec::new());
        for (key, endpoint, service) in config.services() {
            let socket = match spare.iter().position(|(known, _)| *known == endpoint) {
                Some(index) => spare.remove(index).1.try_clone()?,
                None if self.0.iter().any(|(held, _)| held.clashes_with(endpoint)) => {
                    let advice = "overlaps a listener that is open now; take that out and reload first, or restart";
                    return Err(StartError::setting(&key, advice));
                }
                None => bind(endpoint, &key)?,
            };
            extra_listeners.push(Listener::new(socket.try_clone()?, service)?);
            bound.push((endpoint, socket));
        }
        Ok((Self(bound), extra_listeners))
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.0.iter().map(|(endpoint, _)| *endpoint).collect()
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.0.iter().map(|(_, socket)| socket.as_fd())
    }
}

fn bind(Endpoint { transport, address }: Endpoint, key: &str) -> Result<OwnedFd, StartError> {
    let refused = |error: io::Error| StartError::Listen { address, flag: key.to_owned(), error };
    Ok(match transport {
        Transport::Tcp => system::listen(address, key)?.into(),
        Transport::Udp => UdpSocket::bind(address).map_err(refused)?.into(),
    })
}

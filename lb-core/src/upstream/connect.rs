//! Opens sockets to a server.
//!
//! Requests and probes both connect through here, so they use the same addresses, the same address
//! policy and the same TLS settings.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    net::TcpStream,
    time::{self, Instant, timeout_at},
};

use super::Backend;
use crate::{
    config::{ClientTls, PoolTls, Protocol},
    model::{InvalidValue, Scheme},
    net::{error, udp::UdpConnection},
};

static DEFAULT_TLS: LazyLock<Result<ClientTls, InvalidValue>> =
    LazyLock::new(|| ClientTls::load(&PoolTls::default()));

impl Backend {
    /// Tries the server's addresses in order. Each gets an equal share of the time that is left.
    pub(crate) async fn connect_tcp(
        &self,
        timeout: Duration,
    ) -> io::Result<(TcpStream, SocketAddr)> {
        let timed_out = || error::timed_out(timeout);
        let deadline = Instant::now() + timeout;
        let addresses = timeout_at(deadline, self.addresses()).await.map_err(|_| timed_out())?;
        let mut failure = host_not_found();
        for (left, &address) in (1..=addresses.len() as u32).rev().zip(addresses.iter()) {
            if let Err(denied) = self.check_address(address) {
                failure = io::Error::other(denied);
                continue;
            }
            let share = deadline.duration_since(Instant::now()) / left;
            failure = match time::timeout(share, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => return Ok((stream, address)),
                Ok(Err(cause)) => match error::from_connect(address, cause) {
                    cause if error::is_local(&cause) => return Err(cause),
                    cause => cause,
                },
                Err(_) => timed_out(),
            };
        }
        Err(failure)
    }

    /// UDP cannot tell which of a name's addresses is listening. So this takes the first address
    /// that is allowed, and prefers IPv4 to IPv6.
    pub(crate) async fn connect_udp(&self, timeout: Duration) -> io::Result<UdpConnection> {
        let addresses = time::timeout(timeout, self.addresses())
            .await
            .map_err(|_| error::timed_out(timeout))?;
        let is_denied = |address| self.check_address(address).is_err();
        let best = addresses
            .iter()
            .copied()
            .min_by_key(|&address| (is_denied(address), address.is_ipv6()));
        let address = best.ok_or_else(host_not_found)?;
        self.check_address(address).map_err(io::Error::other)?;
        UdpConnection::open(address).await
    }

    /// The settings and the server name for a TLS handshake. `None` unless the URL is `https://`.
    pub(crate) fn tls_client_config(
        &self,
        protocol: Protocol,
    ) -> io::Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
        if self.url().scheme() != Scheme::Https {
            return Ok(None);
        }
        let own = self.tls();
        let tls =
            own.as_deref().map_or_else(|| DEFAULT_TLS.as_ref().map_err(io::Error::other), Ok)?;
        tls.client_config(self.url().host(), protocol).map(Some)
    }
}

fn host_not_found() -> io::Error {
    io::Error::other("host name not found")
}

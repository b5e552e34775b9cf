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
use tokio::net::TcpStream;

use super::Backend;
use crate::{
    config::{ClientTls, PoolTls, Protocol},
    model::{InvalidValue, Port, Scheme},
    net::{connect_race, descriptors::BUDGET, error, udp::UdpConnection},
};

static DEFAULT_TLS: LazyLock<Result<ClientTls, InvalidValue>> =
    LazyLock::new(|| ClientTls::load(&PoolTls::default()));

impl Backend {
    /// Connects to the first of the server's addresses that answers.
    pub(crate) async fn connect_tcp(
        &self,
        timeout: Duration,
    ) -> io::Result<(TcpStream, SocketAddr)> {
        let connected = self.stall_clock().timeout(timeout, self.connect_to_port(None, timeout));
        connected.await.unwrap_or_else(|| Err(error::timed_out(timeout)))
    }

    /// Like [`Self::connect_tcp`], but the caller enforces `timeout`. `port` replaces the server's.
    pub(crate) async fn connect_to_port(
        &self,
        port: Option<Port>,
        timeout: Duration,
    ) -> io::Result<(TcpStream, SocketAddr)> {
        let connect = |address| async move {
            let address = with_port(address, port);
            self.check_address(address).map_err(io::Error::other)?;
            let connected = TcpStream::connect(address).await;
            Ok((connected.map_err(|cause| error::from_connect(address, cause))?, address))
        };
        match self.addresses().await[..] {
            [only] => connect(only).await,
            // Boxed, so that the usual case keeps its future small.
            ref several => {
                Box::pin(connect_race::race(several, timeout, connect, || BUDGET.spare()))
                    .await
                    .unwrap_or_else(|| Err(host_not_found()))
            }
        }
    }

    pub(crate) async fn connect_udp(&self, timeout: Duration) -> io::Result<UdpConnection> {
        let connected = self.stall_clock().timeout(timeout, self.connect_udp_to_port(None)).await;
        connected.unwrap_or_else(|| Err(error::timed_out(timeout)))
    }

    /// UDP cannot tell which of a name's addresses is listening. So this takes the first address
    /// that is allowed, and prefers IPv4 to IPv6.
    pub(crate) async fn connect_udp_to_port(
        &self,
        port: Option<Port>,
    ) -> io::Result<UdpConnection> {
        let addresses = self.addresses().await;
        let is_denied = |address| self.check_address(address).is_err();
        let best = addresses
            .iter()
            .map(|&address| with_port(address, port))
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

fn with_port(mut address: SocketAddr, port: Option<Port>) -> SocketAddr {
    address.set_port(port.map_or(address.port(), Port::get));
    address
}

fn host_not_found() -> io::Error {
    io::Error::other("host name not found")
}

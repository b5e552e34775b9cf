//! The balancer's own addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Listeners {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

impl Listeners {
    pub fn proxy_url(&self) -> String {
        local_url(self.proxy)
    }

    /// The URL is plain HTTP, which local programs may use even when TLS is on.
    pub fn admin_url(&self) -> String {
        local_url(self.admin)
    }

    pub fn dashboard_url(&self, has_tls: bool) -> String {
        self.admin_url().replacen("http", if has_tls { "https" } else { "http" }, 1)
    }

    /// The cookie's name includes the port, because browsers share cookies between a host's ports.
    pub fn session_cookie(&self) -> String {
        format!("steelyard_session_{}", self.admin.port())
    }
}

/// A URL that reaches `listener` from this machine.
fn local_url(mut listener: SocketAddr) -> String {
    match listener.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listener.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listener.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    format!("http://{listener}")
}

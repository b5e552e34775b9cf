//! The balancer's own addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use lb_core::model::{Host, InvalidValue, ServerUrl};

#[derive(Clone, Copy, Debug)]
pub struct Listeners {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

impl Listeners {
    pub fn proxy_url(&self) -> String {
        local_url(self.proxy)
    }

    pub fn admin_url(&self) -> String {
        local_url(self.admin)
    }

    /// As a server, the proxy's address would make a loop, and the admin one would be made public.
    pub fn check_not_own(&self, url: &ServerUrl) -> Result<(), InvalidValue> {
        let reaches = |listener: &SocketAddr| {
            let everywhere = listener.ip().is_unspecified();
            listener.port() == url.port()
                && match url.host() {
                    Host::Ip(ip) => *ip == listener.ip() || (everywhere && is_of_this_machine(*ip)),
                    Host::Name(name) => {
                        name.trim_end_matches('.') == "localhost"
                            && (everywhere || listener.ip().is_loopback())
                    }
                }
        };
        if [self.proxy, self.admin].iter().any(reaches) {
            let advice = format!("{url} is the balancer itself; give the address of a server");
            return Err(InvalidValue::new(advice));
        }
        Ok(())
    }
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_of_this_machine(ip: IpAddr) -> bool {
    UdpSocket::bind((ip, 0)).is_ok()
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

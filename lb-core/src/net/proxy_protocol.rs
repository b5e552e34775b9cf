//! The PROXY protocol (versions 1 and 2), which passes a client's address from one proxy to the next.

use std::{io, net::SocketAddr};

use proxy_header::{Error, ParseConfig, ProxiedAddress, ProxyHeader};
use tokio::{io::AsyncReadExt, net::TcpStream};

use crate::config::{ProxyProtocol, Transport};

/// The limit of the format itself.
const MAX_HEADER_BYTES: usize = 16 + u16::MAX as usize;
const PEEK_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AddrPair {
    pub client: SocketAddr,
    /// The address that the client connected to.
    pub local: SocketAddr,
}

/// Encodes a header, which is empty if `version` is `Off`. Without `addresses`, the header says that
/// the connection is the balancer's own.
pub(crate) fn write(
    version: ProxyProtocol,
    transport: Transport,
    addresses: Option<AddrPair>,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    if version == ProxyProtocol::Off {
        return bytes;
    }
    let header = addresses.map_or_else(ProxyHeader::with_local, |addresses| {
        let [client, local] = in_one_family([addresses.client, addresses.local]);
        ProxyHeader::with_address(match transport {
            Transport::Tcp => ProxiedAddress::stream(client, local),
            Transport::Udp => ProxiedAddress::datagram(client, local),
        })
    });
    // Encoding fails only if the two addresses are of different families.
    let _ = match (version, transport) {
        (ProxyProtocol::V1, Transport::Tcp) => header.encode_v1(&mut bytes),
        // Version 1 cannot describe UDP.
        _ => header.encode_v2(&mut bytes),
    };
    bytes
}

fn in_one_family(both: [SocketAddr; 2]) -> [SocketAddr; 2] {
    let both = both.map(|end| SocketAddr::new(end.ip().to_canonical(), end.port()));
    both.map(|end| match end {
        SocketAddr::V4(v4) if both.iter().any(SocketAddr::is_ipv6) => {
            (v4.ip().to_ipv6_mapped(), v4.port()).into()
        }
        _ => end,
    })
}

/// Reads a header of either version, and not a byte more. Returns `None` if the header names no
/// client, as in the other proxy's own health checks.
pub(crate) async fn read(stream: &mut TcpStream) -> io::Result<Option<AddrPair>> {
    let mut bytes = Vec::new();
    loop {
        let taken = bytes.len();
        bytes.resize(taken + PEEK_BYTES, 0);
        let seen = stream.peek(&mut bytes[taken..]).await?;
        bytes.truncate(taken + seen);
        let (addresses, length) = match ProxyHeader::parse(
            &bytes,
            ParseConfig { include_tlvs: false, ..ParseConfig::default() },
        ) {
            Ok((header, length)) => {
                let proxied = header.proxied_address();
                (
                    Some(proxied.map(|proxied| AddrPair {
                        client: proxied.source,
                        local: proxied.destination,
                    })),
                    length,
                )
            }
            Err(Error::BufferTooShort) if seen > 0 && bytes.len() < MAX_HEADER_BYTES => {
                (None, bytes.len())
            }
            Err(_) => return Err(io::ErrorKind::InvalidData.into()),
        };
        stream.read_exact(&mut bytes[taken..length.max(taken)]).await?;
        if let Some(addresses) = addresses {
            return Ok(addresses);
        }
    }
}

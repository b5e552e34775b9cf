//! The PROXY protocol, by which one proxy tells the next who the client is.

use std::{io, net::SocketAddr};

use proxy_header::{Error, ParseConfig, ProxiedAddress, ProxyHeader};
use tokio::{io::AsyncReadExt, net::TcpStream};

use crate::config::{ProxyProtocol, Transport};

/// The format's own limit.
const LARGEST_HEADER: usize = 16 + u16::MAX as usize;
const ONE_LOOK: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AddrPair {
    pub client: SocketAddr,
    /// The address that the client has called.
    pub local: SocketAddr,
}

/// Empty if it is off. With no `ends` it says that the balancer speaks for itself, as in a probe.
pub(crate) fn write(
    version: ProxyProtocol,
    transport: Transport,
    ends: Option<AddrPair>,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    if version == ProxyProtocol::Off {
        return bytes;
    }
    let header = ends.map_or_else(ProxyHeader::with_local, |ends| {
        let [client, local] = in_one_family([ends.client, ends.local]);
        ProxyHeader::with_address(match transport {
            Transport::Tcp => ProxiedAddress::stream(client, local),
            Transport::Udp => ProxiedAddress::datagram(client, local),
        })
    });
    // These fail only for addresses of two families.
    let _ = match (version, transport) {
        (ProxyProtocol::V1, Transport::Tcp) => header.encode_v1(&mut bytes),
        // Version 1 has no word for UDP.
        _ => header.encode_v2(&mut bytes),
    };
    bytes
}

fn in_one_family(both: [SocketAddr; 2]) -> [SocketAddr; 2] {
    let both = both.map(|end| SocketAddr::new(end.ip().to_canonical(), end.port()));
    both.map(|end| match end {
        SocketAddr::V4(short) if both.iter().any(SocketAddr::is_ipv6) => {
            (short.ip().to_ipv6_mapped(), short.port()).into()
        }
        _ => end,
    })
}

/// Takes a header of either version off the stream, and not a byte more. `None` if it names no
/// client, as in the other proxy's own checks.
pub(crate) async fn read(stream: &mut TcpStream) -> io::Result<Option<AddrPair>> {
    let mut bytes = Vec::new();
    loop {
        let taken = bytes.len();
        bytes.resize(taken + ONE_LOOK, 0);
        let seen = stream.peek(&mut bytes[taken..]).await?;
        bytes.truncate(taken + seen);
        let (ends, length) = match ProxyHeader::parse(
            &bytes,
            ParseConfig { include_tlvs: false, ..ParseConfig::default() },
        ) {
            Ok((header, length)) => {
                let told = header.proxied_address();
                (
                    Some(
                        told.map(|told| AddrPair { client: told.source, local: told.destination }),
                    ),
                    length,
                )
            }
            Err(Error::BufferTooShort) if seen > 0 && bytes.len() < LARGEST_HEADER => {
                (None, bytes.len())
            }
            Err(_) => return Err(io::ErrorKind::InvalidData.into()),
        };
        stream.read_exact(&mut bytes[taken..length.max(taken)]).await?;
        if let Some(ends) = ends {
            return Ok(ends);
        }
    }
}

//! Opens the socket to a server, negotiates TLS, and sends the startup message.

use std::{io, net::SocketAddr, path::PathBuf};

use rustix::net::sockopt;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixStream, lookup_host},
};
use tokio_rustls::TlsConnector;

use crate::{
    config::{ConnectionSettings, Encryption, PostgresAddress, PostgresHost, TcpOptions},
    store::postgres::error::{Failure, FailureKind},
};

/// The message that asks for TLS: its length, and the code 1234.5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const PROTOCOL_VERSION_3: [u8; 4] = [0, 3, 0, 0];

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Debug)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// One way to reach one server.
#[derive(Clone, Debug)]
pub(in crate::store::postgres) struct Endpoint {
    pub(super) host: PostgresHost,
    pub(super) address: Address,
    pub(super) encryption: Encryption,
}

pub(super) async fn resolve(host: &PostgresHost) -> Result<Vec<Address>, Failure> {
    match &host.address {
        PostgresAddress::Socket(path) => Ok(vec![Address::Unix(path.clone())]),
        PostgresAddress::Ip(ip) => Ok(vec![Address::Tcp((*ip, host.port).into())]),
        PostgresAddress::Name(name) => match lookup_host((name.as_str(), host.port)).await {
            Ok(found) => Ok(found.map(Address::Tcp).collect()),
            // A container's name often resolves only once the container runs.
            Err(error) => Err(FailureKind::Transient.because(format!("{error}; check the host"))),
        },
    }
}

/// Returns once the server has begun to answer the startup message.
pub(super) async fn open(
    settings: &ConnectionSettings,
    endpoint: &Endpoint,
) -> Result<Box<dyn Stream>, Failure> {
    let stream: Box<dyn Stream> = match &endpoint.address {
        Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
        Address::Tcp(address) => {
            let socket = TcpStream::connect(address).await?;
            set_options(&socket, &settings.tcp).map_err(|error| {
                let advice = "lower the URL's keepalives_… or tcp_user_timeout";
                FailureKind::Permanent
                    .because(format!("a TCP option is refused ({error}); {advice}"))
            })?;
            negotiate_tls(socket, *address, settings, endpoint).await?
        }
    };
    let mut stream = BufReader::new(stream);
    let sending = async {
        stream.write_all(&startup_message(settings)).await?;
        stream.flush().await
    };
    let sent = sending.await;
    // In TLS 1.3 the server rejects a client certificate after the handshake. Its alert says more
    // than the failed write does.
    match stream.fill_buf().await?.first().copied() {
        // The reply is a request for authentication, an error, or a notice.
        Some(b'R' | b'E' | b'N') => sent?,
        Some(_) => return Err(not_postgres()),
        None => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
    }
    Ok(Box::new(stream))
}

fn not_postgres() -> Failure {
    FailureKind::Permanent
        .because("it speaks another protocol; check that it is PostgreSQL that listens there")
}

fn set_options(socket: &TcpStream, options: &TcpOptions) -> io::Result<()> {
    socket.set_nodelay(true)?;
    sockopt::set_socket_keepalive(socket, options.keepalive)?;
    options.keepalive_idle.map(|it| sockopt::set_tcp_keepidle(socket, it)).transpose()?;
    options.keepalive_interval.map(|it| sockopt::set_tcp_keepintvl(socket, it)).transpose()?;
    options.keepalive_count.map(|it| sockopt::set_tcp_keepcnt(socket, it)).transpose()?;
    #[cfg(target_os = "linux")]
    options.user_timeout_millis.map(|it| sockopt::set_tcp_user_timeout(socket, it)).transpose()?;
    Ok(())
}

async fn negotiate_tls(
    mut socket: TcpStream,
    address: SocketAddr,
    settings: &ConnectionSettings,
    Endpoint { host, encryption, .. }: &Endpoint,
) -> Result<Box<dyn Stream>, Failure> {
    let Some(config) = settings.tls.config.clone().filter(|_| *encryption != Encryption::Plain)
    else {
        return Ok(Box::new(socket));
    };
    socket.write_all(&SSL_REQUEST).await?;
    // Exactly one byte is read, so nothing that was sent before the handshake can pass as encrypted.
    match socket.read_u8().await? {
        b'S' => {}
        b'N' if *encryption == Encryption::TlsIfOffered => return Ok(Box::new(socket)),
        b'N' => {
            let detail = "it does not offer TLS; turn on its `ssl`, or change sslmode";
            return Err(FailureKind::Permanent.because(detail));
        }
        // The server could not start a process. Its text is not shown, as anyone may have sent it.
        b'E' => return Err(FailureKind::Transient.because("it failed before TLS; check its log")),
        _ => return Err(not_postgres()),
    }
    let name = match &host.name {
        None => address.ip().into(),
        Some(name) => {
            ServerName::try_from(name.trim_end_matches('.').to_owned()).map_err(|_| {
                FailureKind::Encryption.because("TLS cannot use the host's name; correct the name")
            })?
        }
    };
    Ok(Box::new(TlsConnector::from(config).connect(name, socket).await?))
}

/// It holds no more than libpq's does, because a pooler refuses parameters that it does not know.
fn startup_message(settings: &ConnectionSettings) -> Vec<u8> {
    let parameters = [
        ("user", settings.user.as_str()),
        ("database", &settings.database),
        ("application_name", &settings.application_name),
        ("client_encoding", "UTF8"),
    ];
    let options = settings.options.as_deref().map(|options| ("options", options));
    let mut body = PROTOCOL_VERSION_3.to_vec();
    for (name, value) in parameters.into_iter().chain(options) {
        body.extend([name.as_bytes(), b"\0", value.as_bytes(), b"\0"].concat());
    }
    body.push(0);
    [&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat()
}

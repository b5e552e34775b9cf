//! A slow HTTP/2 download, which checks every byte.

use std::{io, sync::LazyLock, time::Duration};

use bench::Result;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    net::{TcpSocket, TcpStream},
    time::sleep,
};

pub const PATH: &str = "/live/download";
/// No stretch of it repeats, so a piece that is lost, doubled or moved is noticed.
pub static CONTENT: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..1_500_000_u32).flat_map(u32::to_be_bytes).collect());

/// The client reads one piece in each interval, which is about 2 MB/s.
const PIECE_BYTES: usize = 32 * 1024;
const PIECE_INTERVAL: Duration = Duration::from_millis(15);
/// The window is much larger than the socket's buffer. So the end of the reply is still in the
/// balancer's socket when the balancer has finished with it, while WINDOW_UPDATEs keep arriving.
const WINDOW_BYTES: u32 = 1024 * 1024;
const RECEIVE_BUFFER_BYTES: u32 = 64 * 1024;

pub async fn download(proxy: &str, id: usize) -> Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
    let (stream, (near, far)) =
        (socket.connect(proxy.parse()?).await?, tokio::io::duplex(PIECE_BYTES));
    let (mut sender, connection) = h2::client::Builder::new()
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .handshake::<_, &[u8]>(near)
        .await?;
    let request = http::Request::get(format!("http://{proxy}{PATH}")).header("x-request-id", id);
    let (reply, _) = sender.send_request(request.body(())?, true)?;
    // A failure of the connection reaches the reply too, which then says how much had arrived.
    let drive = async {
        let _ = tokio::join!(connection, relay_slowly(stream, far));
        std::future::pending().await
    };
    tokio::select! {
        outcome = async { check(reply.await?).await } => outcome,
        never = drive => never,
    }
}

async fn check(reply: http::Response<h2::RecvStream>) -> Result<()> {
    if !reply.status().is_success() {
        return Err(format!("the status was {}", reply.status()).into());
    }
    let (mut body, mut rest) = (reply.into_body(), &CONTENT[..]);
    while let Some(data) = body.data().await {
        let received = CONTENT.len() - rest.len();
        let data = data.map_err(|error| format!("cut after {received} bytes: {error}"))?;
        rest = rest.strip_prefix(&data[..]).ok_or(format!("wrong after {received} bytes"))?;
        body.flow_control().release_capacity(data.len())?;
    }
    if rest.is_empty() { Ok(()) } else { Err(format!("{} bytes are missing", rest.len()).into()) }
}

/// h2 reads all that a socket holds, so the pace is set between the two.
async fn relay_slowly(mut stream: TcpStream, client: DuplexStream) -> io::Result<()> {
    let ((mut from_proxy, mut to_proxy), (mut from_client, mut to_client)) =
        (stream.split(), tokio::io::split(client));
    let receive = async {
        let mut piece = vec![0; PIECE_BYTES];
        while let Ok(length @ 1..) = from_proxy.read(&mut piece).await {
            to_client.write_all(&piece[..length]).await?;
            sleep(PIECE_INTERVAL).await;
        }
        to_client.shutdown().await
    };
    tokio::join!(receive, tokio::io::copy(&mut from_client, &mut to_proxy)).0
}

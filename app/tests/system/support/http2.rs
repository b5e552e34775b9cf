//! An HTTP/2 client and a mock HTTP/2 backend, which a test drives frame by frame.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::{RecvStream, client::SendRequest, server::SendResponse};
use hyper::Request;
use tokio::{net::TcpListener, sync::mpsc};

use super::{Balancer, with_timeout};

pub async fn connect(balancer: &Balancer) -> SendRequest<Bytes> {
    let (sender, connection) = h2::client::handshake(balancer.connect().await).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub fn request(method: &str) -> Request<()> {
    Request::builder().method(method).uri("http://shop.test/a%2Fb?q").body(()).unwrap()
}

pub async fn text(mut body: RecvStream) -> Result<String, h2::Error> {
    let mut text = String::new();
    while let Some(data) = with_timeout(body.data()).await {
        let data = data?;
        body.flow_control().release_capacity(data.len())?;
        text += str::from_utf8(&data).unwrap();
    }
    Ok(text)
}

/// An HTTP/2 backend whose streams the test answers. Each stream comes with the number of the
/// connection that carried it.
pub struct MockH2Backend(mpsc::Receiver<(usize, Request<RecvStream>, SendResponse<Bytes>)>);

impl MockH2Backend {
    pub async fn register(balancer: &Balancer, id: &str, max_streams: u32) -> Self {
        let (mock, address) = Self::start(max_streams).await;
        balancer.add(id, address).await;
        mock
    }

    pub async fn start(max_streams: u32) -> (Self, SocketAddr) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (streams, mock) = mpsc::channel(64);
        tokio::spawn(async move {
            for number in 0.. {
                let (streams, (socket, _)) = (streams.clone(), listener.accept().await.unwrap());
                let handshake = h2::server::Builder::new()
                    .max_concurrent_streams(max_streams)
                    .handshake(socket);
                tokio::spawn(async move {
                    let mut connection = handshake.await.unwrap();
                    while let Some(Ok((request, reply))) = connection.accept().await {
                        let _ = streams.send((number, request, reply)).await;
                    }
                });
            }
        });
        (Self(mock), address)
    }

    pub async fn next(&mut self) -> (usize, Request<RecvStream>, SendResponse<Bytes>) {
        with_timeout(self.0.recv()).await.unwrap()
    }
}

use std::{future::poll_fn, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use http::Request;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
    runtime::LocalRuntime,
    task::spawn_local,
    time::{Instant, timeout},
};

use super::*;
use crate::{
    config::{Config, Protocol},
    http::request::RequestHead,
    net::socket::WriteBatch,
    proxy::body::BoxedBody,
    upstream::{AddressPolicy, Backend},
};

/// Accepts one connection, and answers each request with that request's own head.
async fn start_echo_server() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    spawn_local(async move {
        let mut stream = BufReader::new(listener.accept().await.unwrap().0);
        let mut head = String::new();
        while stream.read_line(&mut head).await.unwrap() > 0 {
            if head.ends_with("\r\n\r\n") {
                let response =
                    format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{head}", head.len());
                stream.write_all(response.as_bytes()).await.unwrap();
                head.clear();
            }
        }
    });
    address
}

fn backend_at(address: SocketAddr) -> Arc<Backend> {
    let (url, policy) =
        (address.to_string().parse().unwrap(), AddressPolicy::new(&Config::default()));
    Backend::new("auth".parse().unwrap(), url, Arc::default(), policy)
}

fn target(backend: &Arc<Backend>) -> Target<'_> {
    Target {
        backend,
        other_requests: 0,
        connect_timeout: Duration::from_secs(30),
        proxy_header_for: None,
        private_to: None,
        is_for_sign_in: false,
    }
}

#[test]
fn a_request_needs_no_client_and_its_connection_is_reused() {
    let test = async {
        let write_batch = Rc::<WriteBatch>::default();
        spawn_local(write_batch.clone().run());
        let connector = Connector::new(write_batch);
        let backend = backend_at(start_echo_server().await);
        let target = target(&backend);
        let request = Request::get("/verify").header("host", "auth").body(()).unwrap();
        let head = RequestHead::parse(request.into_parts().0).unwrap();

        assert!(connector.reuse(&target, Protocol::Http1, Instant::now()).is_none());
        let mut connection = connector.connect(&target, Protocol::Http1, false).await.unwrap();
        for is_reused in [false, true] {
            let response =
                connection.send(&backend, &head, BoxedBody::default(), None, &drop).await.unwrap();
            assert_eq!((response.status().as_u16(), connection.was_reused()), (200, is_reused));
            let mut body = Vec::new();
            while let Some(frame) = poll_fn(|context| connection.poll_frame(context)).await {
                body.extend(frame.unwrap().into_data().unwrap());
            }
            assert_eq!(body, b"GET /verify HTTP/1.1\r\nhost: auth\r\n\r\n");
            connection.release(&backend, Instant::now());
            connection = connector.reuse(&target, Protocol::Http1, Instant::now()).unwrap();
        }
    };
    LocalRuntime::new()
        .unwrap()
        .block_on(async { timeout(Duration::from_secs(60), test).await.unwrap() });
}

#[test]
fn waiting_for_another_requests_connection_counts_towards_the_connect_timeout() {
    LocalRuntime::new().unwrap().block_on(async {
        tokio::time::pause();
        let connector = Connector::new(Rc::default());
        let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let backend = backend_at(silent.local_addr().unwrap());
        let (target, began) = (target(&backend), Instant::now());
        let seconds_to_fail = async || {
            assert!(connector.connect(&target, Protocol::Http2, false).await.is_err());
            began.elapsed().as_secs()
        };
        assert_eq!(tokio::join!(seconds_to_fail(), seconds_to_fail()), (30, 30));
    });
}

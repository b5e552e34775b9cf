//! One client connection.

use std::{convert::Infallible, net::SocketAddr, pin::pin, rc::Rc, time::Duration};

use http::{HeaderValue, Request, Response, header::CONNECTION};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;

use super::{body::ReplyBody, forward::forward, refusal::Refusal, worker::Worker};

/// How long a connection may go without a complete request head.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

pub(super) struct Client {
    pub worker: Rc<Worker>,
    /// The peer's IP address, ready for `X-Forwarded-For`.
    pub address: HeaderValue,
}

pub(super) async fn serve(worker: Rc<Worker>, stream: TcpStream, peer: SocketAddr) {
    let Ok(address) = HeaderValue::try_from(peer.ip().to_canonical().to_string()) else { return };
    // Only latency suffers if this fails.
    let _ = stream.set_nodelay(true);
    worker.counters.opened.increment();
    let client = Client { worker, address };

    let service = service_fn(|request| client.answer(request));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    // An error here is the client's hang-up or bad request, which hyper has already answered.
    tokio::select! {
        biased;
        _ = connection.as_mut() => {}
        () = client.worker.hang_up.cancelled() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}

impl Client {
    async fn answer(&self, request: Request<Incoming>) -> Result<Response<ReplyBody>, Infallible> {
        let counters = &self.worker.counters;
        let mut response = forward(self, request).await.unwrap_or_else(|refusal| {
            if refusal == Refusal::NoServer {
                counters.unserved.increment();
            }
            refusal.into_response()
        });
        counters.requests.increment();
        if response.status().is_server_error() {
            counters.errors.increment();
        }
        if self.worker.stopping.get() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.worker.counters.closed.increment();
    }
}

//! An HTTP/1 backend that answers on its own and records what it receives.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpSocket},
    task::{JoinHandle, JoinSet},
};

/// A loopback port that stays reserved, and refuses connections while nothing listens on it.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        // Set this after the bind. Otherwise the kernel could choose a port that another test has
        // reserved.
        socket.set_reuseport(true).unwrap();
        Self(socket)
    }

    /// A reserved port that a `steelyard` process can listen on, also after a restart.
    pub fn reusable() -> Self {
        let port = Self::reserve();
        port.0.set_reuseaddr(true).unwrap();
        port
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn listen(&self) -> TcpListener {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseport(true).unwrap();
        socket.bind(self.address()).unwrap();
        socket.listen(1024).unwrap()
    }
}

/// The requests that a backend has received, and the replies that it gives.
pub struct State {
    pub requests: Vec<Request<Bytes>>,
    pub probes: Vec<Request<Bytes>>,
    /// The number of connections that carried a request other than a probe.
    pub connections: usize,
    pub probe_reply: (u16, &'static str),
    /// The status of every reply, except replies to probes.
    pub status: u16,
}

/// A backend that answers every request with its own name as the body.
pub struct Backend {
    pub name: &'static str,
    port: Port,
    state: Arc<Mutex<State>>,
    task: Option<JoinHandle<()>>,
}

impl Backend {
    pub fn start(name: &'static str) -> Self {
        let state = State {
            requests: vec![],
            probes: vec![],
            connections: 0,
            probe_reply: (200, ""),
            status: 200,
        };
        let mut backend =
            Self { name, port: Port::reserve(), state: Arc::new(Mutex::new(state)), task: None };
        backend.resume();
        backend
    }

    pub fn failing(name: &'static str, status: u16) -> Self {
        let backend = Self::start(name);
        backend.state().status = status;
        backend
    }

    pub fn request_count(&self) -> usize {
        self.state().requests.len()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.port.address())
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn set_probe_reply(&self, status: u16, body: &'static str) {
        self.state().probe_reply = (status, body);
    }

    /// Closes the listener and every connection.
    pub async fn stop(&mut self) {
        let task = self.task.take().unwrap();
        task.abort();
        task.await.unwrap_err();
    }

    pub fn resume(&mut self) {
        let (listener, name, state) = (self.port.listen(), self.name, self.state.clone());
        self.task = Some(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (state, used) = (state.clone(), Arc::new(std::sync::Once::new()));
                let service = service_fn(move |request| {
                    handle_request(name, state.clone(), used.clone(), request)
                });
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        }));
    }
}

async fn handle_request(
    name: &'static str,
    state: Arc<Mutex<State>>,
    used: Arc<std::sync::Once>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    let request = Request::from_parts(head, body);
    let agent = request.headers().get("user-agent");
    let mut state = state.lock().unwrap();
    let (status, body) = if agent.is_some_and(|a| a.as_bytes().starts_with(b"steelyard-probe")) {
        state.probes.push(request);
        state.probe_reply
    } else {
        used.call_once(|| state.connections += 1);
        state.requests.push(request);
        (state.status, name)
    };
    Ok(Response::builder().status(status).body(Full::from(body)).unwrap())
}

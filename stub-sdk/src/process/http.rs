//! A stub's answers.

use std::rc::Rc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::Incoming,
    header::{CONTENT_TYPE, USER_AGENT},
    http,
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::spawn_local};

use super::{Server, pause_after_accept_error};
use crate::{Behaviour, Health};

pub(super) async fn serve(server: Rc<Server>, listener: TcpListener) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            pause_after_accept_error().await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let server = server.clone();
        let service = service_fn(move |request| answer(server.clone(), request));
        spawn_local(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    server: Rc<Server>,
    request: Request<Incoming>,
) -> http::Result<Response<Full<Bytes>>> {
    let (head, mut upload) = request.into_parts();
    let id = server.info.borrow().id.clone();
    let Behaviour { status, body, delay, health } = server.info.borrow().behaviour.clone();
    // Known by its sender too, so that the health switch works whatever path a pool probes.
    let agent = head.headers.get(USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    let is_probe = head.uri.path() == "/health" || agent.starts_with(b"steelyard-probe/");

    let (status, body) = match (is_probe, health) {
        (true, Health::Pass) => (200, format!("{id} is ok\n")),
        (true, Health::Fail) => (503, format!("{id} is set to fail\n")),
        (false, _) => {
            server.info.borrow_mut().requests += 1;
            while let Some(Ok(_)) = upload.frame().await {}
            if !delay.get().is_zero() {
                tokio::time::sleep(delay.get()).await;
            }
            let usual = || format!("hello from {id}\n");
            (status.get(), body.map_or_else(usual, |body| body.as_str().to_owned()))
        }
    };
    server.journal.note(format!("{status} {} {}", head.method, head.uri));
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/plain; charset=utf-8")
        .header("x-stub-id", id.as_str())
        .body(Full::from(body))
}

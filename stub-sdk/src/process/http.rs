//! A stub's HTTP server.

use std::{future::pending, io, rc::Rc, time::Duration};

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    Request, Response,
    body::{Frame, Incoming},
    header::{CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT},
    http,
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Notify,
    task::spawn_local,
    time::sleep,
};

use super::{Server, pause_after_accept_error};
use crate::{Behaviour, Fault, Health};

type HttpResult = http::Result<Response<UnsyncBoxBody<Bytes, io::Error>>>;

pub(super) async fn serve(server: Rc<Server>, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(spawn_local(serve_connection(server.clone(), stream))),
            Err(_) => pause_after_accept_error().await,
        }
    }
}

async fn serve_connection(server: Rc<Server>, mut stream: TcpStream) {
    let _ = stream.set_nodelay(true);
    let reset = Notify::new();
    let service = service_fn(|request| handle_request(&server, &reset, request));
    tokio::select! {
        _ = http1::Builder::new().serve_connection(TokioIo::new(&mut stream), service) => return,
        () = reset.notified() => {}
    }
    // Closing then sends RST rather than FIN.
    let _ = stream.set_zero_linger();
}

async fn handle_request(server: &Server, reset: &Notify, request: Request<Incoming>) -> HttpResult {
    let (head, mut upload) = request.into_parts();
    let id = server.info.borrow().id.clone();
    let Behaviour { status, body, delay, jitter, errors, fault, health } =
        server.info.borrow().behaviour.clone();
    let log_outcome =
        |outcome: &str| server.log.push(format!("{outcome} {} {}", head.method, head.uri));
    let response_head = |status: u16| {
        let head = Response::builder().status(status).header("x-stub-id", id.as_str());
        head.header(CONTENT_TYPE, "text/plain; charset=utf-8")
    };
    let full_response = |status: u16, body: String| {
        log_outcome(&status.to_string());
        response_head(status).body(Full::from(body).map_err(|never| match never {}).boxed_unsync())
    };

    // A probe is also recognised by its user agent, so that `health` works for any probe path.
    let agent = head.headers.get(USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    if head.uri.path() == "/health" || agent.starts_with(b"steelyard-probe/") {
        return match health {
            Health::Pass => full_response(200, format!("{id} is ok\n")),
            Health::Fail => full_response(503, format!("{id} is set to fail\n")),
            Health::Hang => {
                log_outcome("hang");
                pending().await
            }
        };
    }

    server.info.borrow_mut().requests += 1;
    while let Some(Ok(_)) = upload.frame().await {}
    let wait = delay.get() + jitter.get().mul_f64(rand::random());
    if !wait.is_zero() {
        sleep(wait).await;
    }
    let body = body.map_or_else(|| format!("hello from {id}\n"), |body| body.as_str().to_owned());
    if fault != Fault::None {
        log_outcome(&fault.to_string());
    }
    match fault {
        Fault::None if rand::random_bool(errors.fraction()) => {
            full_response(500, format!("{id} failed on purpose\n"))
        }
        Fault::None => full_response(status.get(), body),
        Fault::Cut => response_head(status.get())
            .header(CONTENT_LENGTH, body.len().max(1))
            .body(first_half(body)),
        Fault::Hang => pending().await,
        Fault::Reset => {
            reset.notify_one();
            pending().await
        }
    }
}

fn first_half(body: String) -> UnsyncBoxBody<Bytes, io::Error> {
    let half = Bytes::from(body.clone()).slice(..body.len() / 2);
    let frames = stream::unfold(Some(half), async |half| {
        if let Some(half) = half {
            return Some((Ok(Frame::data(half)), None));
        }
        // hyper discards its buffer at a body error. The pause lets it flush the first half.
        sleep(Duration::from_millis(5)).await;
        Some((Err(io::Error::other("cut off on purpose")), None))
    });
    StreamBody::new(frames).boxed_unsync()
}

//! Serves one stream of an HTTP/2 connection: passes its request to the pipeline, and sends the response.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::Poll,
    time::{Duration, SystemTime},
};

use bytes::Buf;
use h2::{Reason, RecvStream, SendStream, server::SendResponse};
use http::{
    HeaderValue, Method, Request, Response,
    header::{CONTENT_LENGTH, DATE},
};
use hyper::body::Body;
use tokio::time::{Instant, timeout};

use super::{
    http2_body::{Http2Body, Upload},
    http2_interim::Responder,
    http2_resets::ResetCounter,
    server::HttpServer,
};
use crate::{
    http::headers::remove_hop_by_hop,
    net::error,
    proxy::{
        body::BoxedBody,
        client::Client,
        idle_timer::{ActiveGuard, IdleTimer},
        pipeline::{RequestSource, ResponseBody},
        telemetry::RecordedBytes,
    },
};

/// How long an unwanted request body is read before its stream is reset. Some clients discard a
/// response that arrives together with a reset.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// `connection` keeps the connection from counting as idle while the stream lasts.
pub(super) async fn serve(
    server: Rc<HttpServer>,
    client: Rc<Client>,
    request: Request<RecvStream>,
    sender: SendResponse<RecordedBytes>,
    connection: ActiveGuard,
    resets: Rc<RefCell<ResetCounter>>,
) {
    let responder = Rc::new(Responder::new(sender));
    let (head, receiver) = request.into_parts();
    let upload = (!receiver.is_end_stream()).then(|| Upload::new(receiver));
    let body = upload.clone().map_or_else(BoxedBody::default, |upload| {
        BoxedBody::new(Http2Body::new(upload, &head.headers, &responder))
    });
    let receive = poll_fn(|context| {
        let _ = upload.as_ref().map(|upload| upload.borrow_mut().poll_receive(context));
        Poll::Pending
    });
    tokio::select! {
        biased;
        () = receive => {}
        () = respond(&server, &client, Request::from_parts(head, body), &responder, &connection, &resets) => {}
    }
    if let Some(upload) = upload {
        // A server that has responded may still want the rest of the body.
        poll_fn(|context| Upload::poll_while_wanted(&upload, context)).await;
        if !upload.borrow().has_ended() {
            let discard = poll_fn(|context| upload.borrow_mut().poll_discard(context));
            let _ = timeout(LINGER_TIMEOUT, discard).await;
        }
    }
    connection.timer().touch();
}

async fn respond(
    server: &HttpServer,
    client: &Rc<Client>,
    request: Request<BoxedBody>,
    responder: &Responder,
    connection: &ActiveGuard,
    resets: &RefCell<ResetCounter>,
) {
    let timer = IdleTimer::new();
    let (is_head, opened_at) = (request.method() == Method::HEAD, timer.last_activity());
    let source = RequestSource {
        client,
        other_requests: connection.others(),
        active: timer.activate(),
        interim: responder,
        head_duration: Duration::ZERO,
        had_length: false,
    };

    // The reset comes first, so that a stream which is already cancelled costs no server anything.
    let response = tokio::select! {
        biased;
        _ = poll_fn(|context| responder.sender.borrow_mut().poll_reset(context)) => {
            return resets.borrow_mut().count_cancelled(opened_at, Instant::now());
        }
        response = server.pipeline.handle(&source, request) => response,
    };
    responder.has_final_response.set(true);
    let (head, mut body) = with_date_and_length(response);
    let is_empty = is_head || body.is_end_stream();
    let Ok(mut stream) = responder.sender.borrow_mut().send_response(head, is_empty) else {
        return;
    };
    if !is_empty {
        let sent = tokio::select! {
            biased;
            sent = send_body(&mut body, &mut stream, &timer) => sent,
            () = poll_fn(|context| timer.poll_timeout(context)) => Err(Reason::CANCEL),
        };
        if let Err(reason) = sent {
            stream.send_reset(reason);
        }
    }
}

/// Adds the two headers that hyper adds by itself on HTTP/1.
fn with_date_and_length(response: Response<ResponseBody>) -> (Response<()>, ResponseBody) {
    let (mut head, body) = response.into_parts();
    if !head.headers.contains_key(DATE)
        && let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        head.headers.insert(DATE, now);
    }
    if let Some(length @ 1..) = body.size_hint().exact() {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    (Response::from_parts(head, ()), body)
}

/// On failure, returns the error code to reset the stream with.
async fn send_body(
    body: &mut ResponseBody,
    stream: &mut SendStream<RecordedBytes>,
    timer: &IdleTimer,
) -> Result<(), Reason> {
    let gone = |_: h2::Error| Reason::CANCEL;
    loop {
        let next = poll_fn(|context| match stream.poll_reset(context) {
            Poll::Ready(_) => Poll::Ready(Err(Reason::CANCEL)),
            Poll::Pending => Pin::new(&mut *body).poll_frame(context).map(Ok),
        });
        let frame = next.await?.transpose().map_err(|error| {
            let reason = error::find_source::<h2::Error>(&*error).and_then(h2::Error::reason);
            // These two codes would tell the client that all is well, or that it may safely retry.
            let may_pass_on =
                |reason: &Reason| ![Reason::NO_ERROR, Reason::REFUSED_STREAM].contains(reason);
            reason.filter(may_pass_on).unwrap_or(Reason::INTERNAL_ERROR)
        })?;
        let (mut data, is_last) = match frame.map(|frame| frame.into_data()) {
            None => (RecordedBytes::default(), true),
            Some(Ok(data)) => (data, body.is_end_stream()),
            Some(Err(frame)) => {
                let mut trailers = frame.into_trailers().unwrap_or_default();
                remove_hop_by_hop(&mut trailers);
                return stream.send_trailers(trailers).map_err(gone);
            }
        };
        // h2 would buffer any amount, so it gets only as much as the client's window allows.
        stream.reserve_capacity(data.remaining());
        while stream.capacity() < data.remaining() {
            if stream.capacity() == 0 {
                poll_fn(|context| stream.poll_capacity(context))
                    .await
                    .ok_or(Reason::CANCEL)?
                    .map_err(gone)?;
            } else {
                stream.send_data(data.split_to(stream.capacity()), false).map_err(gone)?;
                timer.touch();
            }
        }
        stream.send_data(data, is_last).map_err(gone)?;
        if is_last {
            return Ok(());
        }
    }
}

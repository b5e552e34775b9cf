//! Serves one stream of an HTTP/2 connection: passes its request to the pipeline, and sends the response.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::Poll,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream, server::SendResponse};
use http::{
    HeaderValue, Method, Request, Response,
    header::{CONTENT_LENGTH, DATE},
};
use hyper::body::Body;
use tokio::time::timeout;

use super::{http2_body::Http2Body, http2_interim::Responder, server::HttpServer};
use crate::{
    http::headers::remove_hop_by_hop,
    net::error,
    proxy::{
        body::BoxedBody,
        client::Client,
        idle_timer::{ActiveGuard, IdleTimer},
        pipeline::{RequestSource, ResponseBody},
    },
};

/// How long an unwanted request body is read before its stream is reset. Some clients discard a
/// response that arrives together with a reset.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// `_connection` keeps the connection from counting as idle while the stream lasts.
pub(super) async fn serve(
    server: Rc<HttpServer>,
    client: Rc<Client>,
    request: Request<RecvStream>,
    sender: SendResponse<Bytes>,
    _connection: ActiveGuard,
) {
    let (timer, responder) = (IdleTimer::new(), Rc::new(Responder::new(sender)));
    let (head, receiver) = request.into_parts();
    let receiver = Rc::new(RefCell::new(receiver));
    let body = BoxedBody::new(Http2Body::new(receiver.clone(), &head.headers, &responder));
    let is_head = head.method == Method::HEAD;
    let source = RequestSource {
        client: &client,
        active: timer.activate(),
        interim: &*responder,
        head_duration: Duration::ZERO,
        had_length: false,
    };

    let response = tokio::select! {
        biased;
        response = server.pipeline.handle(&source, Request::from_parts(head, body)) => response,
        _ = poll_fn(|context| responder.sender.borrow_mut().poll_reset(context)) => return,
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
            return stream.send_reset(reason);
        }
    }
    drop(body);
    if timer.has_unread_body() {
        let _ = timeout(LINGER_TIMEOUT, discard(&receiver)).await;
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
    stream: &mut SendStream<Bytes>,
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
            None => (Bytes::new(), true),
            Some(Ok(data)) => (data, body.is_end_stream()),
            Some(Err(frame)) => {
                let mut trailers = frame.into_trailers().unwrap_or_default();
                remove_hop_by_hop(&mut trailers);
                return stream.send_trailers(trailers).map_err(gone);
            }
        };
        // h2 would buffer any amount, so it gets only as much as the client's window allows.
        stream.reserve_capacity(data.len());
        while stream.capacity() < data.len() {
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

async fn discard(receiver: &RefCell<RecvStream>) {
    while let Some(Ok(data)) = poll_fn(|context| receiver.borrow_mut().poll_data(context)).await {
        let _ = receiver.borrow_mut().flow_control().release_capacity(data.len());
    }
}

//! One stream of an HTTP/2 client: its request in, and its reply out.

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

use super::{Call, Client, ClientBody, Interim};
use crate::{
    http::headers::remove_hop_by_hop,
    net::error,
    proxy::{
        idle_timer::{ActiveGuard, IdleTimer},
        pipeline::{handler::answer, response_body::ReplyBody},
    },
};

/// How long an unwanted upload is read before its stream is reset. Some clients drop a reply that
/// comes together with a reset.
const LINGER: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    client: Rc<Client>,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    _connection: ActiveGuard,
) {
    let (timer, respond) = (IdleTimer::new(), Rc::new(RefCell::new(respond)));
    let interim = Rc::new(Interim::on_stream(respond.clone()));
    let (head, upload) = request.into_parts();
    let upload = Rc::new(RefCell::new(upload));
    let body = ClientBody::on_stream(upload.clone(), &head.headers, &interim);
    let is_head = head.method == Method::HEAD;
    let call = Call {
        client,
        active: timer.hold(),
        interim: interim.clone(),
        line: None,
        head_took: Duration::ZERO,
        had_length: false,
    };

    let Ok(response) = tokio::select! {
        biased;
        response = answer(call, Request::from_parts(head, body)) => response,
        _ = poll_fn(|context| respond.borrow_mut().poll_reset(context)) => return,
    };
    interim.is_too_late.set(true);
    let (head, mut body) = with_own_fields(response);
    let is_empty = is_head || body.is_end_stream();
    let Ok(mut stream) = respond.borrow_mut().send_response(head, is_empty) else { return };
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
        let _ = timeout(LINGER, discard(&upload)).await;
    }
}

/// Adds what hyper adds on HTTP/1.
fn with_own_fields(response: Response<ReplyBody>) -> (Response<()>, ReplyBody) {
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

/// The error is the reason to reset the stream with.
async fn send_body(
    body: &mut ReplyBody,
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
            // These two would tell the client that all is well, or that it may safely send again.
            let is_fit =
                |reason: &Reason| ![Reason::NO_ERROR, Reason::REFUSED_STREAM].contains(reason);
            reason.filter(is_fit).unwrap_or(Reason::INTERNAL_ERROR)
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
        // h2 would buffer any amount, so no more is handed over than the client has room for.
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

async fn discard(upload: &RefCell<RecvStream>) {
    while let Some(Ok(data)) = poll_fn(|context| upload.borrow_mut().poll_data(context)).await {
        let _ = upload.borrow_mut().flow_control().release_capacity(data.len());
    }
}

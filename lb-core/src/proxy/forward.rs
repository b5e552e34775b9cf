//! One request: choose a server, send, and try again where that is safe.

use std::rc::Rc;

use http::{HeaderValue, Request, Response, header::HOST};
use hyper::body::{Body, Incoming};

use super::{
    body::{Progress, ReplyBody, RequestBody},
    client::Client,
    headers,
    refusal::Refusal,
    upstream::{Upstream, Upstreams},
};
use crate::{io_fault, registry::Backend};

type Outbound = Request<RequestBody>;

/// The most servers that one request is offered to.
const MOST_SERVERS_TRIED: usize = 16;

pub(super) async fn forward(
    client: &Client,
    request: Request<Incoming>,
) -> Result<Response<ReplyBody>, Refusal> {
    let (mut head, body) = request.into_parts();
    headers::for_server(&mut head, &client.address)?;
    let host = head.headers.get(HOST);
    let has_host = host.is_some();
    let authority = host.and_then(|host| host.to_str().ok()).unwrap_or_default();
    let pool = client.worker.snapshots.load().route(authority, head.uri.path()).cloned();
    let pool = pool.ok_or(Refusal::NoServer)?;

    let mut request = Request::from_parts(head, RequestBody::new(body));
    let upload = request.body().upload();
    let mut tried = Vec::new();
    while tried.len() < MOST_SERVERS_TRIED
        && let Some(in_flight) = pool.pick(&tried)
    {
        let backend = in_flight.backend();
        if !has_host && let Ok(host) = HeaderValue::try_from(backend.url().authority()) {
            request.headers_mut().insert(HOST, host);
        }
        match exchange(&client.worker.upstreams, backend, request).await {
            Ok((response, upstream)) => {
                let (mut head, body) = response.into_parts();
                if head.status.is_server_error() {
                    backend.count_failure();
                }
                headers::for_client(&mut head);
                let body = ReplyBody::relayed(body, upload, upstream, in_flight);
                return Ok(Response::from_parts(head, body));
            }
            Err(Failure::NotSent(unsent)) => {
                backend.count_failure();
                tried.push(backend.key());
                request = *unsent;
            }
            Err(Failure::Local) => return Err(Refusal::Overloaded),
            Err(Failure::NoReply) if upload.progress() == Progress::Broken => {
                return Err(Refusal::BadBody);
            }
            Err(Failure::NoReply) => {
                backend.count_failure();
                return Err(Refusal::NoReply);
            }
        }
    }
    Err(if tried.is_empty() { Refusal::NoServer } else { Refusal::Unreachable })
}

/// Which side failed, and whether the request may go elsewhere.
enum Failure {
    /// The server cannot have acted on the request, which is handed back whole.
    NotSent(Box<Outbound>),
    /// The server may have acted on it.
    NoReply,
    Local,
}

async fn exchange(
    upstreams: &Rc<Upstreams>,
    backend: &Backend,
    mut request: Outbound,
) -> Result<(Response<Incoming>, Upstream), Failure> {
    if let Some(mut upstream) = upstreams.reuse(backend).await {
        // The server may be closing this idle connection just now, which is no fault of its own.
        let spare = copy_if_repeatable(&request);
        match upstream.sender.try_send_request(request).await {
            Ok(response) => return Ok((response, upstream)),
            Err(mut error) => {
                let was_garbled = error.error().is_parse();
                let again = error.take_message().or(spare.filter(|_| !was_garbled));
                request = again.ok_or(Failure::NoReply)?;
            }
        }
    }
    // Boxed, so that the rare connect does not add its size to every request's future.
    let mut upstream = match Box::pin(upstreams.connect(backend)).await {
        Ok(upstream) => upstream,
        Err(error) if io_fault::is_local(&error) => return Err(Failure::Local),
        Err(error) => {
            backend.trip(io_fault::describe(&error));
            return Err(Failure::NotSent(Box::new(request)));
        }
    };
    match upstream.sender.try_send_request(request).await {
        Ok(response) => Ok((response, upstream)),
        Err(mut error) => {
            Err(error.take_message().map_or(Failure::NoReply, |r| Failure::NotSent(Box::new(r))))
        }
    }
}

fn copy_if_repeatable(request: &Outbound) -> Option<Outbound> {
    (request.method().is_idempotent() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(RequestBody::default());
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}

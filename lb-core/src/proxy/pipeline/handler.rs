//! One request from end to end: check it, route it, forward it, and count its reply.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::SystemTime};

use http::{
    HeaderName, HeaderValue, Request, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, LOCATION, SET_COOKIE},
    request::Parts,
};
use hyper::body::Body;
use tokio::time::Instant;

use super::{
    forward::{Forward, Reply},
    rate_limiter::Caller,
    request_body::{Progress, RequestBodyBuffer},
    response_body::{Exchange, ReplyBody},
    tunnel::Tunnel,
};
use crate::{
    config::Timeouts,
    http::{
        forwarded::{self, REQUEST_ID},
        request::RequestHead,
        response,
    },
    proxy::{
        downstream::{Call, ClientBody},
        error::{self, ProxyError},
        runtime::worker::Worker,
        telemetry::recorder::RequestRecorder,
    },
    upstream::{Backend, Destination},
};

static BACKEND_SERVER: HeaderName = HeaderName::from_static("x-backend-server");

pub(crate) async fn answer(
    call: Call,
    request: Request<ClientBody>,
) -> Result<Response<ReplyBody>, Infallible> {
    let (head, body) = request.into_parts();
    let id = forwarded::request_id(&head.headers, &call.client);
    let (version, upload) = (head.version, RequestBodyBuffer::new(body, &call.active));
    let is_grpc = version == Version::HTTP_2 && response::is_grpc(&head.headers);
    let (worker, timer) = (&call.client.worker, call.active.timer());

    let recorder = RequestRecorder::new(&call.client, &head, &id, timer.last_activity());
    let outcome = relay(&call, head, &id, upload, &recorder).await;
    let status = outcome.as_ref().map_or_else(|refusal| refusal.status(), Response::status);
    let mut response = outcome.unwrap_or_else(|refusal| {
        let mut receipt = recorder.answered(status, Err(refusal), Instant::now());
        match refusal {
            ProxyError::NoServer => worker.counters.unserved.increment(),
            ProxyError::AmbiguousLength => timer.mark_body_unread(),
            _ => {}
        }
        timer.set_timeout(Some(Timeouts::default().idle));
        let response = if is_grpc { refusal.into_grpc_response() } else { refusal.into_response() };
        receipt.sent(response.body().size_hint().lower() as usize);
        response
    });
    response.headers_mut().entry(&REQUEST_ID).or_insert(id);

    let ends_by_closing = version == Version::HTTP_10 && !has_known_end(&response);
    call.line.as_ref().inspect(|line| line.ends_by_closing.set(ends_by_closing));
    let is_last = worker.stopping.get() || timer.has_unread_body() || ends_by_closing;
    if is_last && version != Version::HTTP_2 && status != StatusCode::SWITCHING_PROTOCOLS {
        *response.version_mut() = version;
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

/// For HTTP/1.0, closing the connection is the only other way to end a body.
fn has_known_end(response: &Response<ReplyBody>) -> bool {
    let body = response.body();
    response.headers().contains_key(CONTENT_LENGTH)
        || body.size_hint().exact().is_some()
        || body.is_end_stream()
}

fn keep_to_limits(
    worker: &Worker,
    request: &RequestHead,
    to: &Destination,
    now: Instant,
) -> Result<(), ProxyError> {
    let of_route = to.route.and_then(|route| Some((route.id.as_ref(), route.rate_limit.as_ref()?)));
    let verdict = worker.settings(|settings| {
        if settings.rate_limit.is_empty() && of_route.is_none() {
            return Ok(());
        }
        let placed = [(None, &settings.rate_limit)].into_iter().chain(of_route);
        let limits = placed.flat_map(|(route, limits)| limits.iter().map(move |it| (route, it)));
        let caller = Caller { address: request.client(), headers: request.headers() };
        worker.shared.limiter.admit(limits, &caller, now)
    });
    verdict.map_err(|wait| {
        worker.counters.rate_limited.increment();
        to.pool.counters().rate_limited.fetch_add(1, Relaxed);
        ProxyError::RateLimited { seconds: error::seconds(wait) }
    })
}

async fn relay(
    call: &Call,
    head: Parts,
    id: &HeaderValue,
    upload: RequestBodyBuffer,
    recorder: &RequestRecorder<'_>,
) -> Result<Response<ReplyBody>, ProxyError> {
    let timer = call.active.timer();
    let mut request = RequestHead::new(head, call, id)?;
    recorder.came_from(|| request.client());
    if let Some(location) = call.client.https_port().and_then(|port| request.over_https(port)) {
        let mut response = ProxyError::UseHttps.into_response();
        response.headers_mut().insert(LOCATION, location);
        let mut receipt =
            recorder.answered(response.status(), Err(ProxyError::UseHttps), timer.last_activity());
        receipt.sent(response.body().size_hint().lower() as usize);
        timer.set_timeout(Some(Timeouts::default().idle));
        return Ok(response);
    }
    let (pool, timeouts, pin, reply_edits) = {
        let snapshot = call.client.worker.shared.snapshots.load();
        let to = request.route(&snapshot, timer.last_activity()).ok_or(ProxyError::NoServer)?;
        // Before the route's edits, which may remove the cookies.
        let pin = to.pool.affinity(request.headers(), SystemTime::now);
        let pool = recorder.pool.get_or_init(|| to.pool.clone());
        keep_to_limits(&call.client.worker, &request, &to, timer.last_activity())?;
        request.send_to(&to)?;
        (pool, to.timeouts, pin, to.route.and_then(|route| route.response_headers.clone()))
    };
    if call.head_took > timeouts.request_head {
        return Err(ProxyError::SlowHead);
    }

    let forward = Forward {
        call,
        request: &request,
        upload: &upload,
        pool,
        timeouts: &timeouts,
        pin,
        recorder,
    };
    let Reply { mut response, upstream, mut in_flight } = forward.run().await?;
    request.retire();
    upload.keep_copy(false);
    if pool.forwarding().backend_header
        && let Ok(server) = HeaderValue::try_from(in_flight.backend().id().as_str())
    {
        response.headers_mut().insert(&BACKEND_SERVER, server);
    }
    reply_edits.inspect(|edits| edits.apply(response.headers_mut()));
    if let Some(cookie) =
        pool.affinity_cookie(in_flight.backend(), pin, timer.last_activity(), SystemTime::now)
    {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
    timer.set_timeout(Some(timeouts.idle));
    let status = response.status();
    let count = |server: &Backend| recorder.answered(status, Ok(server), timer.last_activity());

    if let (StatusCode::SWITCHING_PROTOCOLS, Some(line)) = (status, &call.line) {
        let (server, early) = upstream.into_tunnel().ok_or(ProxyError::NoReply)?;
        count(in_flight.backend());
        in_flight.succeeded();
        let tunnel = Tunnel {
            server,
            early,
            idle_timeout: timeouts.tunnel,
            request: in_flight,
            active: timer.hold(),
        };
        line.tunnel.replace(Some(Box::new(tunnel)));
        return Ok(response.map(|()| ReplyBody::text("")));
    }
    let receipt = count(in_flight.backend());
    // An error in the middle of an upload tells the client to stop (RFC 9112 §9.5).
    let wants_upload = status.is_success();
    if !wants_upload && upload.progress() != Progress::Complete {
        timer.mark_body_unread();
    }
    let exchange = Exchange {
        upload,
        upstream,
        request: in_flight,
        active: timer.hold(),
        wants_upload,
        receipt,
    };
    Ok(response.map(|()| ReplyBody::relayed(exchange)))
}

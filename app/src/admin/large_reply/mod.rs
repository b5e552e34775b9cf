//! Middleware for the routes whose replies grow with the number of servers, such as `/metrics`.
//!
//! A reply stays in memory until its client has read it. So a route builds one reply at a time,
//! requests that waited together share it, a large one is kept compressed, and all are within one
//! budget. No request ever waits for another client to read.

mod budget;
mod encoding;

use std::{
    sync::{Arc, Weak},
    time::Instant,
};

use axum::{
    body::{Body, to_bytes},
    extract::Request,
    http::{HeaderValue, Method, StatusCode, Uri, header, response::Parts},
    middleware::Next,
    response::Response,
};
use budget::{Budget, Buffer};
use tokio::{sync::Mutex, task::block_in_place};

use super::{access::Role, problem::Problem};

/// The limit for all the replies that clients have not finished reading.
const MAX_BUFFERED_BYTES: usize = 64 * 1024 * 1024;
/// A shorter reply gains too little from compression.
const MIN_COMPRESSED_BYTES: usize = 1024;
/// A longer reply is kept compressed even for a client that wants it plain. That makes it about
/// twenty times smaller.
const MAX_PLAIN_BYTES: usize = 1024 * 1024;

static BUDGET: Budget = Budget::new(MAX_BUFFERED_BYTES);

/// The state of one route: its latest reply, under a lock that is held while the next is built.
#[derive(Default)]
pub struct LargeReplies(Mutex<Option<Latest>>);

struct Latest {
    request: RequestKey,
    started: Instant,
    head: Head,
    buffer: Weak<Buffer>,
}

/// Everything about a request that its reply can depend on.
#[derive(PartialEq)]
struct RequestKey {
    uri: Uri,
    role: Role,
    accepts_gzip: bool,
}

#[derive(Clone)]
struct Head {
    parts: Parts,
    plain_length: usize,
    is_compressed: bool,
}

impl LargeReplies {
    pub async fn serve(
        &self,
        role: Role,
        request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let accepts_gzip = encoding::accepts_gzip(request.headers());
        // A change may wait for its body or for the database, so it must not hold the lock.
        if request.method() != Method::GET && request.method() != Method::HEAD {
            let (head, buffer) = store(next.run(request).await, accepts_gzip).await?;
            return Ok(respond(head, buffer, accepts_gzip));
        }
        let key = RequestKey { uri: request.uri().clone(), role, accepts_gzip };
        let arrived = Instant::now();
        let mut latest = self.0.lock().await;
        // A reply that was begun after this request arrived is as fresh as a new one.
        if let Some(latest) = latest.as_ref().filter(|it| it.request == key && it.started > arrived)
            && let Some(buffer) = latest.buffer.upgrade().filter(|buffer| !buffer.is_evicted())
        {
            return Ok(respond(latest.head.clone(), buffer, accepts_gzip));
        }
        let started = Instant::now();
        let (head, buffer) = store(next.run(request).await, accepts_gzip).await?;
        let shared = Arc::downgrade(&buffer);
        *latest = Some(Latest { request: key, started, head: head.clone(), buffer: shared });
        Ok(respond(head, buffer, accepts_gzip))
    }
}

async fn store(response: Response, accepts_gzip: bool) -> Result<(Head, Arc<Buffer>), Problem> {
    let failed = |error: &dyn std::error::Error| {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, format!("the reply failed: {error}"))
    };
    let (parts, body) = response.into_parts();
    let plain = to_bytes(body, usize::MAX).await.map_err(|error| failed(&error))?;
    let plain_length = plain.len();
    let threshold = if accepts_gzip { MIN_COMPRESSED_BYTES } else { MAX_PLAIN_BYTES };
    let is_compressed = plain_length > threshold;
    let bytes = match is_compressed {
        true => block_in_place(|| encoding::compress(&plain)).map_err(|error| failed(&error))?,
        false => plain.to_vec(),
    };
    let buffer = BUDGET.store(bytes.into(), Instant::now());
    Ok((Head { parts, plain_length, is_compressed }, buffer))
}

fn respond(head: Head, buffer: Arc<Buffer>, accepts_gzip: bool) -> Response {
    let Head { mut parts, plain_length, is_compressed } = head;
    let sends_gzip = is_compressed && accepts_gzip;
    let length = if sends_gzip { buffer.length() } else { plain_length };
    parts.headers.insert(header::CONTENT_LENGTH, length.into());
    parts.headers.insert(header::VARY, HeaderValue::from_static("accept-encoding"));
    if sends_gzip {
        parts.headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    let body: Body = match is_compressed && !accepts_gzip {
        true => encoding::decompressed_body(buffer.reader()),
        false => encoding::body(buffer.reader()),
    };
    Response::from_parts(parts, body)
}

//! A probe over HTTP/1.1. The reply is parsed by the same rules as the reply to a proxied request.

use std::io;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Request, StatusCode,
    header::{CONNECTION, CONTENT_LENGTH},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{BoxError, Connection};
use crate::http::{
    codec::{self, Decoder, Framing, ParseError},
    headers::write_header,
};

const READ_SIZE: usize = 4096;

/// Returns the status and the start of the body. `wanted` gives the number of body bytes that are
/// needed for a status.
pub(super) async fn send_request(
    mut stream: impl Connection,
    mut request: Request<()>,
    wanted: impl Fn(StatusCode) -> usize,
) -> Result<(StatusCode, Vec<u8>), BoxError> {
    stream.write_all(&head(&mut request)).await?;
    stream.flush().await?;
    let (mut input, mut hop) = (Bytes::new(), HeaderMap::new());
    let mut reply = loop {
        match codec::parse_head(&mut input, &mut hop, HeaderMap::new)? {
            Some(reply) if codec::is_interim(&reply) => {}
            Some(reply) => break reply,
            None if read_more(&mut stream, &mut input).await? => {}
            None => return Err(ParseError.into()),
        }
    };
    let mut decoder = Framing::take(request.method(), &mut reply, &hop)?.decoder;
    let mut body = Vec::new();
    while body.len() < wanted(reply.status()) {
        match decoder.decode(&mut input)? {
            Some(frame) => body.extend(frame.into_data().unwrap_or_default()),
            None if decoder == Decoder::Done => break,
            None if read_more(&mut stream, &mut input).await? => {}
            None if decoder == Decoder::UntilClose => break,
            None => return Err(ParseError.into()),
        }
    }
    Ok((reply.status(), body))
}

fn head(request: &mut Request<()>) -> Vec<u8> {
    // The side that closes first holds its port in TIME_WAIT for a minute. The balancer needs its
    // ports for requests, so it asks the server to close.
    request.headers_mut().entry(CONNECTION).or_insert(HeaderValue::from_static("close"));
    let mut head = format!("{} {} HTTP/1.1\r\n", request.method(), request.uri()).into_bytes();
    for (name, value) in request.headers() {
        write_header(name, value, &mut head);
    }
    if matches!(*request.method(), Method::POST | Method::PUT) {
        write_header(&CONTENT_LENGTH, "0", &mut head);
    }
    head.extend(b"\r\n");
    head
}

/// Returns false at the end of the stream.
async fn read_more(stream: &mut impl Connection, input: &mut Bytes) -> io::Result<bool> {
    let mut bytes = Vec::from(std::mem::take(input));
    bytes.reserve(READ_SIZE);
    let read = match stream.read_buf(&mut bytes).await {
        // Many servers close the socket without sending `close_notify`.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
        read => read?,
    };
    *input = bytes.into();
    Ok(read > 0)
}

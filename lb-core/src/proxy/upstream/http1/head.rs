//! A reply's head, and what it says of the body that follows (RFC 9112 §6.3). No I/O.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING},
};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{Decoder, Garbled};
use crate::{
    net::{LARGEST_HEAD, MOST_FIELDS},
    proxy::message::{is_only_chunked, lists, members},
};

/// Takes one head off the front of `input`, if all of it is there.
pub(super) fn parse(input: &mut BytesMut) -> Result<Option<Response<()>>, Garbled> {
    let mut room = [const { MaybeUninit::uninit() }; MOST_FIELDS];
    let mut head = httparse::Response::new(&mut []);
    // Two old forms that a gateway is to mend rather than refuse (RFC 9112 §5).
    let status = ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .parse_response_with_uninit_headers(&mut head, input, &mut room);
    let length = match status {
        Ok(Status::Complete(length)) if length <= LARGEST_HEAD => length,
        Ok(Status::Partial) if input.len() < LARGEST_HEAD => return Ok(None),
        _ => return Err(Garbled),
    };
    let mut response = Response::new(());
    *response.status_mut() =
        head.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(Garbled)?;
    *response.version_mut() =
        if head.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 };
    *response.headers_mut() = fields(head.headers, &input[..length])?;
    let unusual =
        head.reason.filter(|&reason| Some(reason) != response.status().canonical_reason());
    if let Some(Ok(reason)) = unusual.map(|reason| ReasonPhrase::try_from(reason.as_bytes())) {
        response.extensions_mut().insert(reason);
    }
    input.advance(length);
    Ok(Some(response))
}

/// `parsed` points into `source`, of which the values share one copy.
pub(super) fn fields(parsed: &[Header<'_>], source: &[u8]) -> Result<HeaderMap, Garbled> {
    let copy = Bytes::copy_from_slice(source);
    // With room for the fields that the balancer adds.
    let mut fields = HeaderMap::with_capacity(parsed.len() + 2);
    for Header { name, value } in parsed {
        let start = value.as_ptr().addr().wrapping_sub(source.as_ptr().addr());
        let shared =
            if value.is_empty() { Bytes::new() } else { copy.slice(start..start + value.len()) };
        let value = HeaderValue::from_maybe_shared(shared).or_else(|_| unfolded(value))?;
        fields.append(HeaderName::from_bytes(name.as_bytes()).map_err(|_| Garbled)?, value);
    }
    Ok(fields)
}

fn unfolded(value: &[u8]) -> Result<HeaderValue, Garbled> {
    let lines: Vec<_> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(&lines.join(&b' ')).map_err(|_| Garbled)
}

/// How the body ends, and whether the connection outlives it.
pub(super) fn framing(method: &Method, reply: &Response<()>) -> Result<(Decoder, bool), Garbled> {
    let headers = reply.headers();
    let is_old = reply.version() == Version::HTTP_10;
    let keeps_alive = !lists(headers, &CONNECTION, "close")
        && (!is_old || lists(headers, &CONNECTION, "keep-alive"));
    let is_coded = headers.contains_key(TRANSFER_ENCODING);
    if is_coded && (is_old || !is_only_chunked(headers)) {
        return Err(Garbled);
    }
    let length = if is_coded { None } else { length(headers)? };
    Ok(match (reply.status().as_u16(), length) {
        (101, _) => (Decoder::Done, false),
        (204 | 304, _) => (Decoder::Done, keeps_alive),
        _ if method == Method::HEAD => (Decoder::Done, keeps_alive),
        // A server that sent both lengths cannot be trusted to know where its reply ends.
        _ if is_coded => (Decoder::ChunkSize, keeps_alive && !headers.contains_key(CONTENT_LENGTH)),
        (_, Some(0)) => (Decoder::Done, keeps_alive),
        (_, Some(length)) => (Decoder::Length(length), keeps_alive),
        (_, None) => (Decoder::UntilClose, false),
    })
}

/// It may be repeated, if it is the same each time.
fn length(headers: &HeaderMap) -> Result<Option<u64>, Garbled> {
    let mut lengths = members(headers, &CONTENT_LENGTH);
    let Some(first) = lengths.next() else {
        return if headers.contains_key(CONTENT_LENGTH) { Err(Garbled) } else { Ok(None) };
    };
    let is_plain = first.iter().all(u8::is_ascii_digit) && lengths.all(|other| other == first);
    let number = str::from_utf8(first).ok().and_then(|digits| digits.parse::<i64>().ok());
    number.filter(|_| is_plain).map(|length| Some(length.cast_unsigned())).ok_or(Garbled)
}

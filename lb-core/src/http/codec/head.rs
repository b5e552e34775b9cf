//! A reply's head, and what it says of the body that follows (RFC 9112 §6.3). No I/O.

use std::{mem::MaybeUninit, time::Duration};

use bytes::{Buf, Bytes};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE},
};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{Decoder, ParseError};
use crate::http::{
    MAX_HEAD_BYTES, MAX_HEADERS,
    headers::{self, is_hop_by_hop, is_only_chunked, lists, members},
};

/// Values share an input of up to this size. An HTTP/2 client's connection keeps some for long.
const LARGEST_SHARED: usize = 4096;

/// Takes one head off the front of `input`, if all of it is there. The fields that speak of the
/// connection are put into `hop`.
pub(crate) fn parse_head(
    input: &mut Bytes,
    hop: &mut HeaderMap,
    empty_map: fn() -> HeaderMap,
) -> Result<Option<Response<()>>, ParseError> {
    let mut room = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Response::new(&mut []);
    // Two old forms that a gateway is to mend rather than refuse (RFC 9112 §5).
    let status = ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .parse_response_with_uninit_headers(&mut head, input, &mut room);
    let length = match status {
        Ok(Status::Complete(length)) if length <= MAX_HEAD_BYTES => length,
        Ok(Status::Partial) if input.len() < MAX_HEAD_BYTES => return Ok(None),
        _ => return Err(ParseError),
    };
    let mut response = Response::new(());
    *response.status_mut() =
        head.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(ParseError)?;
    let is_old = head.version == Some(0);
    *response.version_mut() = if is_old { Version::HTTP_10 } else { Version::HTTP_11 };

    let copy = (input.len() > LARGEST_SHARED).then(|| Bytes::copy_from_slice(&input[..length]));
    let headers = response.headers_mut();
    *headers = empty_map();
    // With room for the request's id.
    headers.reserve(head.headers.len() + 1);
    hop.clear();
    for parsed in head.headers.iter().filter(|parsed| is_old || !says_keep_alive(parsed)) {
        let (name, value) = field(parsed, input, copy.as_ref().unwrap_or(input))?;
        if is_hop_by_hop(&name) { &mut *hop } else { &mut *headers }.append(name, value);
    }
    if !hop.is_empty() {
        headers::named_by_connection(hop).for_each(|name| _ = headers.remove(name));
    }

    let unusual =
        head.reason.filter(|&reason| Some(reason) != response.status().canonical_reason());
    if let Some(Ok(reason)) = unusual.map(|reason| ReasonPhrase::try_from(reason.as_bytes())) {
        response.extensions_mut().insert(reason);
    }
    input.advance(length);
    Ok(Some(response))
}

/// Another head follows this one.
pub(crate) fn is_interim(reply: &Response<()>) -> bool {
    reply.status().is_informational() && reply.status() != StatusCode::SWITCHING_PROTOCOLS
}

/// Many servers say so, though HTTP/1.1 takes it for granted.
fn says_keep_alive(Header { name, value }: &Header) -> bool {
    name.eq_ignore_ascii_case("connection") && value.eq_ignore_ascii_case(b"keep-alive")
}

/// `parsed` points into `source`. The value shares `same`, which begins with the same bytes.
pub(super) fn field(
    Header { name, value }: &Header,
    source: &[u8],
    same: &Bytes,
) -> Result<(HeaderName, HeaderValue), ParseError> {
    let start = value.as_ptr().addr().wrapping_sub(source.as_ptr().addr());
    let shared =
        if value.is_empty() { Bytes::new() } else { same.slice(start..start + value.len()) };
    let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| ParseError)?;
    Ok((name, HeaderValue::from_maybe_shared(shared).or_else(|_| unfolded(value))?))
}

fn unfolded(value: &[u8]) -> Result<HeaderValue, ParseError> {
    let lines: Vec<_> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(&lines.join(&b' ')).map_err(|_| ParseError)
}

/// How a reply's body ends, and what becomes of the connection then.
pub(crate) struct Framing {
    pub decoder: Decoder,
    pub keeps_alive: bool,
    /// How long the server says that it keeps an idle connection.
    pub server_keeps: Option<Duration>,
}

impl Framing {
    pub const CLOSED: Self =
        Self { decoder: Decoder::Done, keeps_alive: false, server_keeps: None };

    /// Leaves `reply` with a length only if it holds, since hyper frames the body anew.
    pub fn take(
        method: &Method,
        reply: &mut Response<()>,
        hop: &HeaderMap,
    ) -> Result<Self, ParseError> {
        let (status, is_old) = (reply.status().as_u16(), reply.version() == Version::HTTP_10);
        let headers = reply.headers_mut();
        let (mut keeps_alive, mut is_coded, mut server_keeps) = (!is_old, false, None);
        if !hop.is_empty() {
            keeps_alive |= lists(hop, &CONNECTION, "keep-alive");
            keeps_alive &= !lists(hop, &CONNECTION, "close");
            is_coded = hop.contains_key(TRANSFER_ENCODING);
            server_keeps = headers::keep_alive_hint(hop);
        }
        if is_coded && (is_old || !is_only_chunked(hop)) {
            return Err(ParseError);
        }
        let had_both = is_coded && headers.remove(CONTENT_LENGTH).is_some();
        let (decoder, keeps_alive) = match (status, length(headers)?) {
            (101, _) => {
                headers.extend(hop.get(UPGRADE).map(|chosen| (UPGRADE, chosen.clone())));
                (Decoder::Done, false)
            }
            (204 | 304, _) => (Decoder::Done, keeps_alive),
            _ if method == Method::HEAD => (Decoder::Done, keeps_alive),
            // A server that sent both lengths cannot be trusted to know where its reply ends.
            _ if is_coded => (Decoder::ChunkSize, keeps_alive && !had_both),
            (_, Some(0)) => (Decoder::Done, keeps_alive),
            (_, Some(length)) => (Decoder::Length(length), keeps_alive),
            (_, None) => (Decoder::UntilClose, false),
        };
        Ok(Self { decoder, keeps_alive, server_keeps })
    }
}

/// It may be repeated, if it is the same each time. It is then left there once.
fn length(headers: &mut HeaderMap) -> Result<Option<u64>, ParseError> {
    let mut lines = headers.get_all(CONTENT_LENGTH).into_iter();
    let Some(line) = lines.next() else { return Ok(None) };
    if let (Some(length), None) = (number(line.as_bytes()), lines.next()) {
        return Ok(Some(length));
    }
    let mut lengths = members(headers, &CONTENT_LENGTH);
    let agreed = lengths.next().filter(|&first| lengths.all(|other| other == first));
    let length = agreed.and_then(number).ok_or(ParseError)?;
    drop(lengths);
    headers::collapse_length(headers);
    Ok(Some(length))
}

fn number(digits: &[u8]) -> Option<u64> {
    let next =
        |sum: i64, &digit| sum.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into());
    digits.iter().try_fold(0, next).filter(|_| !digits.is_empty()).map(i64::cast_unsigned)
}

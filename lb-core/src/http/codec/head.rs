//! Parses a response head, and works out how its body is framed (RFC 9112 §6.3).

use std::{mem::MaybeUninit, time::Duration};

use bytes::{Buf, Bytes};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE},
};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{Decoder, ParseError};
use crate::{
    http::{
        MAX_HEAD_BYTES, MAX_HEADERS,
        headers::{self, is_only_chunked, list_contains, list_items},
    },
    model::is_hop_by_hop,
};

/// Header values point into the input buffer only if the buffer is this small. HPACK can keep a value
/// for a long time, and the value would keep the whole buffer alive.
const MAX_SHARED_INPUT: usize = 4096;

/// Takes one head off the front of `input`, if the head is complete. Hop-by-hop headers go into
/// `hop`, and not into the response.
pub(crate) fn parse_head(
    input: &mut Bytes,
    hop: &mut HeaderMap,
    empty_map: fn() -> HeaderMap,
) -> Result<Option<Response<()>>, ParseError> {
    let mut storage = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Response::new(&mut []);
    // A gateway must repair these two obsolete forms, and not refuse them (RFC 9112 §5).
    let status = ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .parse_response_with_uninit_headers(&mut head, input, &mut storage);
    let length = match status {
        Ok(Status::Complete(length)) if length <= MAX_HEAD_BYTES => length,
        Ok(Status::Partial) if input.len() < MAX_HEAD_BYTES => return Ok(None),
        _ => return Err(ParseError),
    };
    let mut response = Response::new(());
    *response.status_mut() =
        head.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(ParseError)?;
    let is_http_10 = head.version == Some(0);
    *response.version_mut() = if is_http_10 { Version::HTTP_10 } else { Version::HTTP_11 };

    let copy = (input.len() > MAX_SHARED_INPUT).then(|| Bytes::copy_from_slice(&input[..length]));
    let headers = response.headers_mut();
    *headers = empty_map();
    // One more, for `X-Request-Id`.
    headers.reserve(head.headers.len() + 1);
    hop.clear();
    for parsed in head.headers.iter().filter(|parsed| is_http_10 || !says_keep_alive(parsed)) {
        let (name, value) = to_header(parsed, input, copy.as_ref().unwrap_or(input))?;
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

/// Whether this is a 1xx response that another response will follow.
pub(crate) fn is_interim(response: &Response<()>) -> bool {
    response.status().is_informational() && response.status() != StatusCode::SWITCHING_PROTOCOLS
}

/// Many servers send `Connection: keep-alive`, although it is the default in HTTP/1.1.
fn says_keep_alive(Header { name, value }: &Header) -> bool {
    name.eq_ignore_ascii_case("connection") && value.eq_ignore_ascii_case(b"keep-alive")
}

/// Converts a header that points into `source`. The value becomes a slice of `same`, which must
/// begin with the same bytes as `source`.
pub(super) fn to_header(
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

/// How a response body ends, and whether the connection can be reused afterwards.
pub(crate) struct Framing {
    pub decoder: Decoder,
    pub keeps_alive: bool,
    /// How long the server says that it keeps an idle connection.
    pub keep_alive_timeout: Option<Duration>,
}

impl Framing {
    pub const CLOSED: Self =
        Self { decoder: Decoder::Done, keeps_alive: false, keep_alive_timeout: None };

    /// Removes a `Content-Length` that does not frame the body, because hyper would use it towards
    /// the client.
    pub fn take(
        method: &Method,
        response: &mut Response<()>,
        hop: &HeaderMap,
    ) -> Result<Self, ParseError> {
        let (status, is_http_10) =
            (response.status().as_u16(), response.version() == Version::HTTP_10);
        let headers = response.headers_mut();
        let (mut keeps_alive, mut is_chunked, mut keep_alive_timeout) = (!is_http_10, false, None);
        if !hop.is_empty() {
            keeps_alive |= list_contains(hop, &CONNECTION, "keep-alive");
            keeps_alive &= !list_contains(hop, &CONNECTION, "close");
            is_chunked = hop.contains_key(TRANSFER_ENCODING);
            keep_alive_timeout = headers::keep_alive_hint(hop);
        }
        if is_chunked && (is_http_10 || !is_only_chunked(hop)) {
            return Err(ParseError);
        }
        let had_both = is_chunked && headers.remove(CONTENT_LENGTH).is_some();
        let (decoder, keeps_alive) = match (status, length(headers)?) {
            (101, _) => {
                headers.extend(hop.get(UPGRADE).map(|chosen| (UPGRADE, chosen.clone())));
                (Decoder::Done, false)
            }
            (204 | 304, _) => (Decoder::Done, keeps_alive),
            _ if method == Method::HEAD => (Decoder::Done, keeps_alive),
            // A server that sent both lengths cannot be trusted to know where its body ends.
            _ if is_chunked => (Decoder::ChunkSize, keeps_alive && !had_both),
            (_, Some(0)) => (Decoder::Done, keeps_alive),
            (_, Some(length)) => (Decoder::Length(length), keeps_alive),
            (_, None) => (Decoder::UntilClose, false),
        };
        Ok(Self { decoder, keeps_alive, keep_alive_timeout })
    }
}

/// Reads `Content-Length`. The header may be repeated with equal values, which are then merged.
fn length(headers: &mut HeaderMap) -> Result<Option<u64>, ParseError> {
    let mut lines = headers.get_all(CONTENT_LENGTH).into_iter();
    let Some(line) = lines.next() else { return Ok(None) };
    if let (Some(length), None) = (number(line.as_bytes()), lines.next()) {
        return Ok(Some(length));
    }
    let mut lengths = list_items(headers, &CONTENT_LENGTH);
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

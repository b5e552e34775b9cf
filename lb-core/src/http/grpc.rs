//! The rules of gRPC that concern a proxy: deadlines, and the status for a reset stream.

use std::time::Duration;

use h2::Reason;
use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

const MAX_TIMEOUT_DIGITS: u32 = 8;
/// The units of `grpc-timeout`, from the finest to the coarsest.
const UNITS: [(char, Duration); 6] = [
    ('n', Duration::from_nanos(1)),
    ('u', Duration::from_micros(1)),
    ('m', Duration::from_millis(1)),
    ('S', Duration::from_secs(1)),
    ('M', Duration::from_secs(60)),
    ('H', Duration::from_secs(3600)),
];

/// The values of `grpc-status` that the balancer sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Cancelled = 1,
    DeadlineExceeded = 4,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    Unimplemented = 12,
    Internal = 13,
    Unavailable = 14,
    Unauthenticated = 16,
}

impl Status {
    /// The status that a client would have reported, had it seen the server's reset itself. The
    /// mapping is from gRPC's PROTOCOL-HTTP2 document.
    pub fn for_reset(reason: Reason) -> Self {
        match reason {
            Reason::REFUSED_STREAM => Self::Unavailable,
            Reason::CANCEL => Self::Cancelled,
            Reason::ENHANCE_YOUR_CALM => Self::ResourceExhausted,
            Reason::INADEQUATE_SECURITY => Self::PermissionDenied,
            _ => Self::Internal,
        }
    }
}

/// Also true for gRPC-Web, whose clients read `grpc-status` from the head in the same way.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// The time that a gRPC call allows. An invalid value is left for the server to refuse.
pub(crate) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(&GRPC_TIMEOUT).filter(|_| is_grpc(headers))?.to_str().ok()?;
    let (digits, unit) =
        UNITS.iter().find_map(|&(letter, unit)| Some((text.strip_suffix(letter)?, unit)))?;
    let is_valid = digits.len() <= MAX_TIMEOUT_DIGITS as usize
        && digits.bytes().all(|digit| digit.is_ascii_digit());
    unit.checked_mul(digits.parse().ok().filter(|_| is_valid)?)
}

/// Writes `time` in the finest unit that fits. It is rounded up, so that the server does not give up
/// before the client does.
pub(crate) fn set_timeout(headers: &mut HeaderMap, time: Duration) {
    let text = UNITS.iter().find_map(|(letter, unit)| {
        let count = time.as_nanos().div_ceil(unit.as_nanos()).max(1);
        (count < 10_u128.pow(MAX_TIMEOUT_DIGITS)).then(|| format!("{count}{letter}"))
    });
    if let Some(Ok(value)) = text.map(HeaderValue::try_from) {
        headers.insert(&GRPC_TIMEOUT, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(timeout: &'static str) -> HeaderMap {
        let fields = [(CONTENT_TYPE, "application/grpc"), (GRPC_TIMEOUT.clone(), timeout)];
        HeaderMap::from_iter(fields.map(|(name, value)| (name, HeaderValue::from_static(value))))
    }

    #[test]
    fn a_timeout_is_written_back_in_the_finest_unit_that_fits() {
        for (given, written) in [
            ("0n", "1n"),
            ("50m", "50000000n"),
            ("5S", "5000000u"),
            ("2M", "120000m"),
            ("99999999H", "99999999H"),
        ] {
            let mut headers = call(given);
            let time = timeout(&headers).unwrap();
            set_timeout(&mut headers, time);
            assert_eq!(headers[&GRPC_TIMEOUT], written);
        }
    }

    #[test]
    fn an_invalid_timeout_is_not_read() {
        for text in ["", "S", "5", "5s", "+5S", "1.5S", "123456789n"] {
            assert_eq!(timeout(&call(text)), None, "{text}");
        }
    }
}

//! gzip, and bodies that are read a piece at a time.

use std::io::{self, Read, Write};

use axum::{
    body::Body,
    http::{HeaderMap, header},
};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};

/// hyper queues up to 16 pieces for a client that does not read.
const PIECE_BYTES: usize = 8 * 1024;

/// Follows RFC 9110, section 12.5.3: `gzip` overrides `*`, and a weight of 0 is a refusal.
pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    let fields = headers.get_all(header::ACCEPT_ENCODING).iter().filter_map(|it| it.to_str().ok());
    let codings = Vec::from_iter(fields.flat_map(|field| field.split(',')));
    let weight_of = |wanted: &str| {
        codings.iter().find_map(|coding| {
            let (name, weight) = coding.split_once(';').unwrap_or((coding, "q=1"));
            let weight = weight.split_once('=')?.1.trim().parse::<f32>().ok();
            weight.filter(|_| name.trim().eq_ignore_ascii_case(wanted))
        })
    };
    weight_of("gzip").or_else(|| weight_of("*")).is_some_and(|weight| weight > 0.0)
}

pub fn compress(plain: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain)?;
    encoder.finish()
}

pub fn decompressed_body(compressed: impl Read + Send + 'static) -> Body {
    body(GzDecoder::new(compressed))
}

pub fn body(mut reader: impl Read + Send + 'static) -> Body {
    Body::from_stream(futures_util::stream::iter(std::iter::from_fn(move || {
        let mut piece = vec![0; PIECE_BYTES];
        let length = match reader.read(&mut piece) {
            Ok(length) => length,
            Err(error) => return Some(Err(error)),
        };
        piece.truncate(length);
        (length > 0).then_some(Ok(piece))
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_is_accepted_by_name_or_by_wildcard_unless_its_weight_is_zero() {
        let accepts = |field: &str| {
            accepts_gzip(&HeaderMap::from_iter([(header::ACCEPT_ENCODING, field.parse().unwrap())]))
        };
        for field in ["gzip", "br, GZip ; q=0.5", "*"] {
            assert!(accepts(field), "{field}");
        }
        for field in ["", "identity", "gzip;q=0", "*, gzip;q=0.000", "gzipped"] {
            assert!(!accepts(field), "{field}");
        }
    }
}

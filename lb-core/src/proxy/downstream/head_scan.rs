//! Scans a request head on its way to hyper, for three facts that hyper does not report: when the
//! head began, how many lines it has, and whether it has a `Content-Length`.

use memchr::memchr;
use tokio::time::Instant;

const CONTENT_LENGTH: &[u8] = b"content-length:";

#[derive(Clone, Copy, Default)]
pub(super) struct HeadScan {
    pub began: Option<Instant>,
    pub has_length: bool,
    pub lines: usize,
    is_complete: bool,
    /// The number of bytes seen of the current line.
    column: usize,
    /// The current line does not start with [`CONTENT_LENGTH`].
    is_other_field: bool,
}

impl HeadScan {
    /// The state for scanning the same head again from its start.
    pub fn rewound(self) -> Self {
        Self { began: self.began, ..Self::default() }
    }

    pub fn feed(&mut self, mut bytes: &[u8], now: Instant) {
        if self.began.is_none() {
            // Some clients send an extra CRLF after a body. It does not begin a head.
            bytes = bytes.trim_ascii_start();
            self.began = (!bytes.is_empty()).then_some(now);
        }
        while !bytes.is_empty() && !self.is_complete {
            let piece;
            (piece, bytes) =
                bytes.split_at(memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1));
            let expected = CONTENT_LENGTH.get(self.column..).unwrap_or_default();
            self.is_other_field |=
                !std::iter::zip(piece, expected).all(|(a, b)| a.eq_ignore_ascii_case(b));
            self.column += piece.len();
            if piece.ends_with(b"\n") {
                self.lines += 1;
                self.has_length |= !self.is_other_field;
                // A header line has at least three bytes, so only the blank line is this short.
                self.is_complete = self.column <= 2;
                (self.column, self.is_other_field) = (0, false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_length_field_is_found_however_the_head_is_split() {
        for (request, has_length) in [
            ("\r\nPOST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\n", true),
            ("POST / HTTP/1.1\ncontent-length:5\n\n", true),
            ("POST / HTTP/1.1\r\nX-Content-Length: 5\r\nContent-Type: a\r\n\r\n", false),
            ("POST / HTTP/1.1\r\nHost: a\r\n\r\n12\r\ncontent-length: 5\r\n", false),
        ] {
            for size in 1..request.len() {
                let mut scan = HeadScan::default();
                request.as_bytes().chunks(size).for_each(|part| scan.feed(part, Instant::now()));
                assert_eq!(scan.has_length, has_length, "{request:?} in parts of {size}");
            }
        }
    }
}

//! Reads files of limited size, and decodes the encodings that editors and shells write.

use std::{
    borrow::Cow,
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::InvalidValue;

/// Reads a file. If the file is longer than `max_bytes`, stops and returns `FileTooLarge`.
pub fn read_at_most(path: &Path, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(max_bytes as u64 + 1).read_to_end(&mut bytes)? {
        length if length > max_bytes => Err(io::ErrorKind::FileTooLarge.into()),
        _ => Ok(bytes),
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, InvalidValue> {
    // YAML and JSON start with an ASCII character, so a zero byte beside it indicates UTF-16.
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=u8::MAX, ..] => (UTF_16BE, 0),
        [1..=u8::MAX, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_length..]).ok_or_else(
        || {
            let readable = &bytes[..Encoding::utf8_valid_up_to(bytes)];
            let line = readable.split(|&byte| byte == b'\n').count();
            InvalidValue::new(format!("line {line} is not valid UTF-8; save the text as UTF-8"))
        },
    )
}

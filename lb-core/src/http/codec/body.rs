//! Decodes a response body from bytes into frames (RFC 9112 §6 and §7.1).

use bytes::{Buf, Bytes};
use httparse::Status;
use hyper::body::Frame;

use super::{ParseError, head};
use crate::http::{MAX_HEAD_BYTES, MAX_HEADERS};

/// What the decoder expects next. A number is the count of bytes that are still to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decoder {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

impl Decoder {
    /// Takes the next frame off the front of `input`. `None` means that more input is needed, or
    /// that the body is complete.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Frame<Bytes>>, ParseError> {
        while !input.is_empty() {
            let needs_more = if input.len() < MAX_HEAD_BYTES { Ok(None) } else { Err(ParseError) };
            *self = match *self {
                Self::Done => break,
                Self::UntilClose => return Ok(Some(Frame::data(std::mem::take(input)))),
                Self::Length(left) => {
                    return Ok(Some(self.data(input, left, Self::Length, Self::Done)));
                }
                Self::Chunk(left) => {
                    return Ok(Some(self.data(input, left, Self::Chunk, Self::ChunkEnd)));
                }
                Self::ChunkSize => match httparse::parse_chunk_size(input) {
                    Ok(Status::Complete((line, size))) if input[0].is_ascii_hexdigit() => {
                        input.advance(line);
                        if size == 0 { Self::Trailers } else { Self::Chunk(size) }
                    }
                    Ok(Status::Partial) => return needs_more,
                    _ => return Err(ParseError),
                },
                Self::ChunkEnd | Self::Trailers if input[..] == *b"\r" => break,
                Self::ChunkEnd | Self::Trailers if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    if *self == Self::ChunkEnd { Self::ChunkSize } else { Self::Done }
                }
                Self::ChunkEnd => return Err(ParseError),
                Self::Trailers => {
                    let mut storage = vec![httparse::EMPTY_HEADER; MAX_HEADERS];
                    let parsed =
                        httparse::parse_headers(input, &mut storage).map_err(|_| ParseError)?;
                    let Status::Complete((length, parsed)) = parsed else { return needs_more };
                    let copy = Bytes::copy_from_slice(&input[..length]);
                    let fields = parsed.iter().map(|parsed| head::to_header(parsed, input, &copy));
                    let trailers = fields.collect::<Result<_, _>>()?;
                    input.advance(length);
                    *self = Self::Done;
                    return Ok(Some(Frame::trailers(trailers)));
                }
            };
        }
        Ok(None)
    }

    fn data(
        &mut self,
        input: &mut Bytes,
        left: u64,
        more: fn(u64) -> Self,
        after: Self,
    ) -> Frame<Bytes> {
        let taken = left.min(input.len() as u64);
        *self = if taken == left { after } else { more(left - taken) };
        Frame::data(input.split_to(taken as usize))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The data with any trailer's value after it, the last state, and what is left over.
    fn decode_in_parts(
        body: &[u8],
        size: usize,
    ) -> Result<(Vec<u8>, Decoder, Vec<u8>), ParseError> {
        let (mut decoder, mut input, mut data) = (Decoder::ChunkSize, Bytes::new(), Vec::new());
        for part in body.chunks(size) {
            input = [&input, part].concat().into();
            while let Some(frame) = decoder.decode(&mut input)? {
                data.extend(frame.data_ref().into_iter().flatten());
                data.extend(
                    frame
                        .trailers_ref()
                        .into_iter()
                        .flatten()
                        .flat_map(|(_, value)| value.as_bytes()),
                );
            }
        }
        Ok((data, decoder, input.to_vec()))
    }

    #[test]
    fn chunks_decode_the_same_however_they_are_split() {
        for (body, data) in [
            ("2\r\nhi\r\nA;ext=\"x\"\r\n 0\r\n\r\nmore\r\n0\r\n\r\nNEXT", "hi 0\r\n\r\nmore"),
            ("2\r\nhi\r\n000\r\nx-sum: 7\r\n\r\nNEXT", "hi7"),
        ] {
            for size in 1..=body.len() {
                let expected = (data.into(), Decoder::Done, "NEXT".into());
                assert_eq!(
                    decode_in_parts(body.as_bytes(), size),
                    Ok(expected),
                    "in parts of {size}"
                );
            }
        }
    }

    #[test]
    fn malformed_chunks_are_refused() {
        let endless = format!("1;{}", "x".repeat(MAX_HEAD_BYTES));
        for body in [
            "\r\n",
            "x\r\n",
            "-1\r\n",
            "2\nhi",
            "2\r\nhi!\r\n",
            "11111111111111111\r\n",
            "0\r\n:\r\n\r\n",
            &endless,
        ] {
            assert_eq!(decode_in_parts(body.as_bytes(), 4096), Err(ParseError), "{:.20?}", body);
        }
    }

    proptest! {
        #![proptest_config(lb_input::fuzz::config(256))]

        #[test]
        fn any_input_ends_the_same_whole_as_byte_by_byte(body in "([012a;: ]|\r\n|\r|\n){0,16}") {
            let outcome = |size| decode_in_parts(body.as_bytes(), size);
            prop_assert_eq!(outcome(1), outcome(64));
        }
    }
}

//! Writes a request that has a body.

use std::{future::poll_fn, io::Write, pin::Pin, task::Poll};

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::io::AsyncWriteExt;

use crate::{http::trailers::write_trailers, net::socket::Socket, proxy::body::BoxedBody};

pub(super) enum WriteError {
    /// The body failed, or did not match its stated length.
    Body,
    Socket,
}

/// `prefix` starts as the encoded head, and is then reused for chunk headers. The body is chunked
/// unless its length is known.
pub(super) async fn request(
    mut writer: Socket,
    mut prefix: Vec<u8>,
    mut body: BoxedBody,
) -> Result<(), WriteError> {
    // `None` for a chunked body.
    let mut left = body.size_hint().exact();
    // A small body is usually there already, and goes out in one write with the head.
    let mut next = poll_fn(|context| Poll::Ready(Pin::new(&mut body).poll_frame(context))).await;
    let mut is_first = true;
    loop {
        let (mut data, mut trailers) = (Bytes::new(), None);
        let is_last = match next {
            Poll::Pending => false,
            Poll::Ready(None) => true,
            Poll::Ready(Some(frame)) => {
                match frame.map_err(|_| WriteError::Body)?.into_data() {
                    Ok(bytes) => data = bytes,
                    Err(frame) => trailers = frame.into_trailers().ok(),
                }
                body.is_end_stream()
            }
        };
        let mut suffix = Vec::new();
        match &mut left {
            // Bytes past the stated length would be read as the next request.
            Some(left) => {
                *left = left
                    .checked_sub(data.len() as u64)
                    .filter(|&n| n == 0 || !is_last)
                    .ok_or(WriteError::Body)?;
            }
            None => {
                if !data.is_empty() {
                    let _ = write!(prefix, "{:X}\r\n", data.len());
                    suffix.extend(b"\r\n");
                }
                if is_last {
                    suffix.extend(b"0\r\n");
                    write_trailers(&trailers.unwrap_or_default(), &mut suffix);
                }
            }
        }
        let mut parts = Buf::chain(&prefix[..], data).chain(&suffix[..]);
        writer.write_all_buf(&mut parts).await.map_err(|_| WriteError::Socket)?;
        if is_last {
            // If the server has already responded, the connection is dropped when this returns. So
            // the last bytes must have reached the kernel by then.
            let sent = if is_first { Ok(()) } else { writer.drain().await };
            return sent.map_err(|_| WriteError::Socket);
        }
        is_first = false;
        prefix.clear();
        next = Poll::Ready(body.frame().await);
    }
}

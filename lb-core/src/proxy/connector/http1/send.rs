//! Writing a request that has a body.

use std::{future::poll_fn, io::Write, pin::Pin, task::Poll};

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::io::AsyncWriteExt;

use crate::{net::socket::Socket, proxy::pipeline::request_body::RequestBody};

pub(super) enum Stopped {
    ByClient,
    ByServer,
}

/// `framing` starts as the head, which says chunked unless the body's length is known.
pub(super) async fn request(
    mut writer: Socket,
    mut framing: Vec<u8>,
    mut body: RequestBody,
) -> Result<(), Stopped> {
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
                match frame.map_err(|_| Stopped::ByClient)?.into_data() {
                    Ok(bytes) => data = bytes,
                    Err(frame) => trailers = frame.into_trailers().ok(),
                }
                body.is_end_stream()
            }
        };
        let mut closing = Vec::new();
        match &mut left {
            // Bytes past the stated length would be read as the next request.
            Some(left) => {
                *left = left
                    .checked_sub(data.len() as u64)
                    .filter(|&n| n == 0 || !is_last)
                    .ok_or(Stopped::ByClient)?;
            }
            None => {
                if !data.is_empty() {
                    let _ = write!(framing, "{:X}\r\n", data.len());
                    closing.extend(b"\r\n");
                }
                if is_last {
                    closing.extend(b"0\r\n");
                    crate::http::trailers::write_trailers(
                        &trailers.unwrap_or_default(),
                        &mut closing,
                    );
                }
            }
        }
        let mut parts = Buf::chain(&framing[..], data).chain(&closing[..]);
        writer.write_all_buf(&mut parts).await.map_err(|_| Stopped::ByServer)?;
        if is_last {
            // If the server has answered meanwhile, the connection is dropped once this returns.
            let sent = if is_first { Ok(()) } else { writer.drain().await };
            return sent.map_err(|_| Stopped::ByServer);
        }
        is_first = false;
        framing.clear();
        next = Poll::Ready(body.frame().await);
    }
}

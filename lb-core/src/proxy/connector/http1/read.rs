//! Reads from a server into one buffer that all of a worker's connections share.
//!
//! The buffer is large, so most responses take one read. A connection that waits holds no buffer.

use std::{
    cell::RefCell,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Bytes, BytesMut};
use tokio_util::io::poll_read_buf;

use crate::net::socket::Socket;

const MAX_READ_BYTES: usize = 256 * 1024;
/// A smaller read is copied out of the buffer, and a larger one shares it. So a slow client cannot
/// keep a whole buffer alive for a few bytes.
const MIN_SHARED_BYTES: usize = 32 * 1024;

thread_local! {
    /// Empty between reads. It is reallocated only if a shared part of it is still in use.
    static BUFFER: RefCell<BytesMut> = RefCell::default();
}

/// Appends to `input`, and returns the number of bytes read. 0 means the end of the stream.
pub(super) fn poll_more(
    socket: &mut Socket,
    context: &mut Context<'_>,
    input: &mut Bytes,
) -> Poll<io::Result<usize>> {
    BUFFER.with_borrow_mut(|buffer| {
        if !buffer.try_reclaim(MAX_READ_BYTES) {
            *buffer = BytesMut::with_capacity(MAX_READ_BYTES);
        }
        let read = ready!(poll_read_buf(Pin::new(socket), context, buffer))?;
        *input = match (input.len(), read) {
            (0, MIN_SHARED_BYTES..) => buffer.split().freeze(),
            _ => [&input[..], buffer].concat().into(),
        };
        buffer.clear();
        Poll::Ready(Ok(read))
    })
}

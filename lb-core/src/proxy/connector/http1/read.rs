//! Reading from a server, into a buffer that all of a worker's connections share.
//!
//! So a reply of any usual size takes one read, and a connection that waits holds no buffer.

use std::{
    cell::RefCell,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Bytes, BytesMut};
use tokio_util::io::poll_read_buf;

use crate::net::socket::Socket;

const LARGEST_READ: usize = 256 * 1024;
/// Less than this is copied out, so that a slow client cannot keep a whole buffer for a few bytes.
const SMALLEST_LENT: usize = 32 * 1024;

thread_local! {
    /// Empty between reads. It is replaced only if a part that was lent is still in use.
    static BUFFER: RefCell<BytesMut> = RefCell::default();
}

/// Adds to `input`, and returns how much. 0 is the end of the stream.
pub(super) fn poll_more(
    socket: &mut Socket,
    context: &mut Context<'_>,
    input: &mut Bytes,
) -> Poll<io::Result<usize>> {
    BUFFER.with_borrow_mut(|buffer| {
        if !buffer.try_reclaim(LARGEST_READ) {
            *buffer = BytesMut::with_capacity(LARGEST_READ);
        }
        let read = ready!(poll_read_buf(Pin::new(socket), context, buffer))?;
        *input = match (input.len(), read) {
            (0, SMALLEST_LENT..) => buffer.split().freeze(),
            _ => [&input[..], buffer].concat().into(),
        };
        buffer.clear();
        Poll::Ready(Ok(read))
    })
}

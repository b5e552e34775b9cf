//! The unread DATA frames of one HTTP/2 stream. Small frames are joined, so that the stream's window
//! bounds the memory however small the frames are.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

/// A smaller frame that has to wait is copied, so that it does not keep h2's read buffer alive.
const MIN_SHARED_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct DataQueue {
    chunks: VecDeque<Bytes>,
    /// The small frames that follow `chunks`.
    joined: BytesMut,
}

impl DataQueue {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.joined.is_empty()
    }

    pub fn push(&mut self, data: Bytes) {
        if data.is_empty() || (data.len() < MIN_SHARED_BYTES && !self.is_empty()) {
            return self.joined.extend_from_slice(&data);
        }
        let joined = self.take_joined();
        self.chunks.extend(joined.into_iter().chain([data]));
    }

    pub fn pop(&mut self) -> Option<Bytes> {
        self.chunks.pop_front().or_else(|| self.take_joined())
    }

    fn take_joined(&mut self) -> Option<Bytes> {
        (!self.joined.is_empty()).then(|| std::mem::take(&mut self.joined).freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_frames_that_wait_are_joined_and_the_order_is_kept() {
        let (mut queue, large) = (DataQueue::default(), "x".repeat(MIN_SHARED_BYTES));
        for frame in ["", "a", "b", "c", &large, "d", "", "e"] {
            queue.push(frame.to_owned().into());
        }
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| queue.pop())), ["a", "bc", &large, "de"]);
    }
}

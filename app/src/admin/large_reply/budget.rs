//! Limits the memory of the replies that clients have not finished reading.
//!
//! A new reply always gets room. If there is none, the replies that have gone unread for longest are
//! evicted, and their clients are cut off.

use std::{
    io::{self, Read},
    sync::{Arc, Mutex, Weak},
    time::Instant,
};

use lb_core::metrics::Limit;

use crate::admin::lock::lock;

pub struct Budget {
    max_bytes: usize,
    buffers: Mutex<Vec<Weak<Buffer>>>,
}

/// One reply, which any number of clients may read. It is freed when the last has finished.
pub struct Buffer {
    length: usize,
    /// `None` once the reply has been evicted.
    bytes: Mutex<Option<Box<[u8]>>>,
    last_read: Mutex<Instant>,
}

impl Budget {
    pub const fn new(max_bytes: usize) -> Self {
        Self { max_bytes, buffers: Mutex::new(Vec::new()) }
    }

    pub fn store(&self, bytes: Box<[u8]>, now: Instant) -> Arc<Buffer> {
        let mut buffers = lock(&self.buffers);
        let mut live = Vec::from_iter(buffers.drain(..).filter_map(|buffer| buffer.upgrade()));
        live.sort_by_cached_key(|buffer| *lock(&buffer.last_read));
        let mut total = bytes.len() + live.iter().map(|buffer| buffer.length).sum::<usize>();
        for buffer in live {
            if total > self.max_bytes {
                total -= buffer.length;
                *lock(&buffer.bytes) = None;
                Limit::AdminReplies.reached();
            } else {
                buffers.push(Arc::downgrade(&buffer));
            }
        }
        let buffer = Arc::new(Buffer {
            length: bytes.len(),
            bytes: Some(bytes).into(),
            last_read: now.into(),
        });
        buffers.push(Arc::downgrade(&buffer));
        buffer
    }
}

impl Buffer {
    pub fn length(&self) -> usize {
        self.length
    }

    pub fn is_evicted(&self) -> bool {
        lock(&self.bytes).is_none()
    }

    pub fn reader(self: Arc<Self>) -> impl Read + Send + 'static {
        Reader { buffer: self, position: 0 }
    }
}

struct Reader {
    buffer: Arc<Buffer>,
    position: usize,
}

impl Read for Reader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        *lock(&self.buffer.last_read) = Instant::now();
        let bytes = lock(&self.buffer.bytes);
        let bytes = bytes.as_ref().ok_or_else(|| io::Error::other("the reply was evicted"))?;
        let length = (&bytes[self.position..]).read(into)?;
        self.position += length;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_reply_that_has_gone_unread_for_longest_makes_room() {
        let (budget, past) = (Budget::new(30), Instant::now() - Duration::from_secs(1));
        let store = |length| budget.store(vec![7; length].into(), past);
        let (mut active, mut stalled) = (store(10).reader(), store(10).reader());
        // A finished reply takes no room.
        (0..5).for_each(|_| drop(store(10)));
        active.read_exact(&mut [0; 4]).unwrap();
        assert_eq!(Limit::AdminReplies.count(), 0);

        let new = store(11);
        assert!(stalled.read(&mut [0]).is_err() && !new.is_evicted());
        assert_eq!(io::copy(&mut active, &mut io::sink()).unwrap(), 6);
        assert_eq!(Limit::AdminReplies.count(), 1);
    }
}

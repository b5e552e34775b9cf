//! Follows the frames that a client sends, for one fact that h2 does not report: whether a request
//! head has begun to arrive.

pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;

#[derive(Clone, Copy)]
pub(super) struct FrameScan {
    /// The header of the current frame (RFC 9113 §4.1).
    header: [u8; 9],
    /// How much of the next frame's header has arrived.
    filled: usize,
    /// How much of the current frame's payload has not.
    remaining: usize,
}

impl FrameScan {
    /// The state for scanning a connection from its first byte.
    pub fn new() -> Self {
        Self { header: [0; _], filled: 0, remaining: PREFACE.len() }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let taken;
            if self.remaining > 0 {
                taken = self.remaining.min(bytes.len());
                self.remaining -= taken;
            } else {
                taken = (self.header.len() - self.filled).min(bytes.len());
                self.header[self.filled..][..taken].copy_from_slice(&bytes[..taken]);
                self.filled = (self.filled + taken) % self.header.len();
                if let (0, [a, b, c, ..]) = (self.filled, self.header) {
                    self.remaining = u32::from_be_bytes([0, a, b, c]) as usize;
                }
            }
            bytes = &bytes[taken..];
        }
    }

    /// Also true while too little of a frame has arrived to tell its type.
    pub fn is_mid_head(&self) -> bool {
        let [_, _, _, kind, flags, ..] = self.header;
        let is_unfinished = self.remaining > 0 || flags & END_HEADERS == 0;
        self.filled > 0 || (matches!(kind, HEADERS | CONTINUATION) && is_unfinished)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_under_way_from_its_first_byte_to_its_last_however_it_is_split() {
        let frame = |kind, flags, length: u16| {
            let [high, low] = length.to_be_bytes();
            [&[0, high, low, kind, flags, 0, 0, 0, 1][..], &vec![HEADERS; length.into()]].concat()
        };
        let before = [PREFACE, &frame(0x4, 0, 0), &frame(0x0, 0, 300)].concat();
        let head = [frame(HEADERS, 0, 5), frame(CONTINUATION, END_HEADERS, 7)].concat();
        for (size, arrived) in (1..12).flat_map(|size| (0..=head.len()).map(move |it| (size, it))) {
            let mut scan = FrameScan::new();
            [&before[..], &head[..arrived]].concat().chunks(size).for_each(|part| scan.feed(part));
            assert_eq!(scan.is_mid_head(), (1..head.len()).contains(&arrived), "{arrived}, {size}");
        }
    }
}

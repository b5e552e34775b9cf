//! Limits how fast streams are reset on one connection. Nothing here does I/O.
//!
//! A server takes many resets for a rapid reset attack, and ends the connection with every stream
//! on it. Each limit here is half of a server's, because two periods may meet.

use std::time::Duration;

use tokio::time::Instant;

/// Servers built on h2 allow 20 resets of streams that they have not yet accepted.
const BURST: (u32, Duration) = (10, Duration::from_millis(100));
/// Netty, and so grpc-java, allows 200 resets in 30 s.
const SUSTAINED: (u32, Duration) = (100, Duration::from_secs(30));

pub(super) struct ResetBudget {
    burst: Period,
    sustained: Period,
}

struct Period {
    left: u32,
    ends: Instant,
}

impl Period {
    fn renew_if_over(&mut self, (allowed, length): (u32, Duration), now: Instant) {
        if now >= self.ends {
            *self = Self { left: allowed, ends: now + length };
        }
    }
}

/// Why a reset has to wait, and until when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wait {
    Briefly(Instant),
    /// The wait is so long that new streams should use another connection.
    Long(Instant),
}

impl ResetBudget {
    pub fn new(now: Instant) -> Self {
        Self { burst: Period { left: 0, ends: now }, sustained: Period { left: 0, ends: now } }
    }

    pub fn take(&mut self, now: Instant) -> Result<(), Wait> {
        self.burst.renew_if_over(BURST, now);
        self.sustained.renew_if_over(SUSTAINED, now);
        let sustained =
            self.sustained.left.checked_sub(1).ok_or(Wait::Long(self.sustained.ends))?;
        self.burst.left = self.burst.left.checked_sub(1).ok_or(Wait::Briefly(self.burst.ends))?;
        self.sustained.left = sustained;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resets_come_in_small_bursts_until_the_longer_period_is_spent() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut budget = ResetBudget::new(start);
        for now in (0..1_000).step_by(100) {
            assert_eq!([0; 10].map(|_| budget.take(at(now))), [Ok(()); 10]);
            let wait =
                if now < 900 { Wait::Briefly(at(now + 100)) } else { Wait::Long(at(30_000)) };
            assert_eq!(budget.take(at(now)), Err(wait));
        }
        assert_eq!(budget.take(at(30_000)), Ok(()));
    }
}

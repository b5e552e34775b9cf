//! The state of one limit for one client. Times are nanoseconds, always on the same clock.

use std::collections::VecDeque;

use crate::config::RateLimitAlgorithm;

/// A sliding window of up to this many requests stores the time of each request. A larger window
/// stores this many groups, and a group counts until its last request has left the window.
const MAX_GROUPS: u64 = 64;

pub(super) enum Record {
    /// A token bucket, stored as the time at which it will be full again.
    Bucket {
        every: u64,
        burst: u32,
        full_at: u128,
    },
    Window {
        most: u32,
        length: u64,
        count: u32,
        groups: VecDeque<Group>,
    },
}

pub(super) struct Group {
    last: u64,
    requests: u32,
}

impl Record {
    pub fn new(algorithm: RateLimitAlgorithm) -> Self {
        match algorithm {
            RateLimitAlgorithm::Bucket { every, burst } => {
                Self::Bucket { every: every.as_nanos() as u64, burst, full_at: 0 }
            }
            RateLimitAlgorithm::Window { most, length } => {
                let length = length.as_nanos() as u64;
                Self::Window { most, length, count: 0, groups: VecDeque::new() }
            }
        }
    }

    /// How long until a request may pass, or zero if one may now.
    pub fn wait(&mut self, now: u64) -> u64 {
        match self {
            Self::Bucket { every, burst, full_at } => {
                let spare = u128::from(*every) * u128::from(*burst - 1);
                full_at.saturating_sub(u128::from(now) + spare) as u64
            }
            Self::Window { most, length, count, groups } => {
                while let Some(gone) = groups.pop_front_if(|group| group.last + *length <= now) {
                    *count -= gone.requests;
                }
                let oldest = groups.front().filter(|_| count >= most);
                oldest.map_or(0, |group| group.last + *length - now)
            }
        }
    }

    /// Counts a request. If the limit refuses it, the error is how long it has to wait.
    pub fn take(&mut self, now: u64) -> Result<(), u64> {
        if let wait @ 1.. = self.wait(now) {
            return Err(wait);
        }
        match self {
            Self::Bucket { every, full_at, .. } => {
                *full_at = (*full_at).max(now.into()) + u128::from(*every);
            }
            Self::Window { most, length, count, groups } => {
                let slice =
                    if u64::from(*most) <= MAX_GROUPS { 1 } else { length.div_ceil(MAX_GROUPS) };
                *count += 1;
                match groups.back_mut() {
                    // `now` may be earlier than `last`, if another worker got the lock first.
                    Some(group) if now / slice <= group.last / slice => {
                        *group = Group { last: group.last.max(now), requests: group.requests + 1 };
                    }
                    _ => groups.push_back(Group { last: now, requests: 1 }),
                }
            }
        }
        Ok(())
    }

    /// Undoes [`Self::take`], for a request that another limit has refused.
    pub fn refund(&mut self) {
        match self {
            Self::Bucket { every, full_at, .. } => {
                *full_at = full_at.saturating_sub((*every).into())
            }
            Self::Window { count, groups, .. } => {
                let Some(group) = groups.back_mut() else { return };
                (*count, group.requests) = (*count - 1, group.requests - 1);
                groups.pop_back_if(|group| group.requests == 0);
            }
        }
    }
}

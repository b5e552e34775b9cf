//! One client's standing with one limit. Times are nanoseconds on any one clock.

use std::collections::VecDeque;

use crate::config::RateLimitAlgorithm;

/// A window of up to this many requests knows the time of each. A larger one keeps them in this many
/// groups, and a group counts until its last request is out of the window.
const GROUPS: u64 = 64;

pub(super) enum Record {
    /// A token bucket, kept as the time at which it will be full again.
    Bucket {
        every: u64,
        burst: u32,
        full_at: u128,
    },
    Window {
        most: u32,
        length: u64,
        held: u32,
        groups: VecDeque<Group>,
    },
}

pub(super) struct Group {
    last: u64,
    requests: u32,
}

impl Record {
    pub fn new(meter: RateLimitAlgorithm) -> Self {
        match meter {
            RateLimitAlgorithm::Bucket { every, burst } => {
                Self::Bucket { every: every.as_nanos() as u64, burst, full_at: 0 }
            }
            RateLimitAlgorithm::Window { most, length } => {
                let length = length.as_nanos() as u64;
                Self::Window { most, length, held: 0, groups: VecDeque::new() }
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
            Self::Window { most, length, held, groups } => {
                while let Some(gone) = groups.pop_front_if(|group| group.last + *length <= now) {
                    *held -= gone.requests;
                }
                let oldest = groups.front().filter(|_| held >= most);
                oldest.map_or(0, |group| group.last + *length - now)
            }
        }
    }

    /// Counts a request, or gives its wait.
    pub fn take(&mut self, now: u64) -> Result<(), u64> {
        if let wait @ 1.. = self.wait(now) {
            return Err(wait);
        }
        match self {
            Self::Bucket { every, full_at, .. } => {
                *full_at = (*full_at).max(now.into()) + u128::from(*every);
            }
            Self::Window { most, length, held, groups } => {
                let slice = if u64::from(*most) <= GROUPS { 1 } else { length.div_ceil(GROUPS) };
                *held += 1;
                match groups.back_mut() {
                    // Another worker may have read the clock after this one, and come first.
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
    pub fn give_back(&mut self) {
        match self {
            Self::Bucket { every, full_at, .. } => {
                *full_at = full_at.saturating_sub((*every).into())
            }
            Self::Window { held, groups, .. } => {
                let Some(group) = groups.back_mut() else { return };
                (*held, group.requests) = (*held - 1, group.requests - 1);
                groups.pop_back_if(|group| group.requests == 0);
            }
        }
    }
}

//! Schedules extra probes for a pool whose requests find no healthy server.
//!
//! Backoff spares dead servers, but after a long outage it would leave the pool empty for up to
//! `backoff.max` after they have returned.

use std::time::Duration;

use tokio::time::Instant;

use super::members::{MemberKey, Members};
use crate::model::ServerId;

/// Extra probes go on for this long after the last such request. So the first server to return does
/// not have to take all the traffic alone.
const EXTRA_PROBES_DURATION: Duration = Duration::from_secs(10);
/// A little under two sweeps, so that every second sweep starts a round.
const ROUND_INTERVAL: Duration = Duration::from_millis(350);
/// A larger pool is covered in several rounds.
const MAX_SERVERS_PER_ROUND: usize = 64;

#[derive(Default)]
pub(super) struct Starvation {
    last_starved: Option<Instant>,
    last_round: Option<Instant>,
    cursors: [Option<MemberKey>; 2],
}

impl Starvation {
    /// The servers to probe now. `is_starved` says whether a request has found no healthy server
    /// since the last call.
    pub fn next_round(
        &mut self,
        is_starved: bool,
        members: &Members,
        now: Instant,
    ) -> Vec<ServerId> {
        if is_starved {
            self.last_starved = Some(now);
        }
        let is_within =
            |time: Option<Instant>, length| time.is_some_and(|time| now < time + length);
        if !is_within(self.last_starved, EXTRA_PROBES_DURATION)
            || is_within(self.last_round, ROUND_INTERVAL)
        {
            return Vec::new();
        }
        self.last_round = Some(now);
        members.next_batch(&mut self.cursors, MAX_SERVERS_PER_ROUND)
    }
}

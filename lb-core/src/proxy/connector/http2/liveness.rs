//! Decides when a quiet connection is checked with a PING. Nothing here does I/O.

use std::time::Duration;

use tokio::time::Instant;

/// How long the server may send nothing after a request, before the connection is doubted.
const MAX_SILENCE: Duration = Duration::from_secs(1);
/// A gRPC server ends the connection at the third early PING since it last sent headers or data.
const MAX_PINGS_BETWEEN_RESPONSES: u8 = 2;

pub(super) struct Liveness {
    pub last_read: Instant,
    /// Since when the server has owed an answer. A later read cancels it.
    silent_since: Option<Instant>,
    pings_since_response: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    NotNeeded,
    Ping,
    /// The connection is in doubt, and the server would not tolerate another PING.
    Retire,
}

impl Liveness {
    pub fn new(now: Instant) -> Self {
        Self { last_read: now, silent_since: None, pings_since_response: 0 }
    }

    pub fn on_response(&mut self) {
        self.pings_since_response = 0;
    }

    /// Records a request that has ended with no response, because it timed out or its client left.
    /// Clients with short deadlines never reach a timeout, so their silences add up.
    pub fn on_unanswered(&mut self, sent_at: Instant, now: Instant, has_timed_out: bool) -> Check {
        let earlier = self.silent_since.filter(|&since| since >= self.last_read);
        let since = sent_at.max(self.last_read);
        let since = *self.silent_since.insert(earlier.map_or(since, |it| it.min(since)));
        let limit = if has_timed_out { MAX_SILENCE.min((now - sent_at) / 2) } else { MAX_SILENCE };
        if now - since < limit {
            return Check::NotNeeded;
        }
        if self.pings_since_response == MAX_PINGS_BETWEEN_RESPONSES {
            return Check::Retire;
        }
        self.pings_since_response += 1;
        Check::Ping
    }
}

#[cfg(test)]
mod tests {
    use super::{Check::*, *};

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |millis| start + Duration::from_millis(millis)
    }

    #[test]
    fn a_timeout_prompts_a_ping_unless_the_server_has_just_been_heard() {
        let at = clock();
        for (last_read, check) in [(0, Ping), (30_000, Ping), (59_500, NotNeeded)] {
            assert_eq!(Liveness::new(at(last_read)).on_unanswered(at(0), at(60_000), true), check);
        }
        assert_eq!(Liveness::new(at(1)).on_unanswered(at(0), at(200), true), Ping);
    }

    #[test]
    fn short_waits_add_up_until_the_server_is_heard() {
        let at = clock();
        let mut liveness = Liveness::new(at(0));
        let mut leave = |sent, last_read| {
            liveness.last_read = at(last_read);
            liveness.on_unanswered(at(sent), at(sent + 400), false)
        };
        assert_eq!([leave(5_000, 0), leave(5_400, 0)], [NotNeeded; 2]);
        assert_eq!([leave(5_800, 5_900), leave(6_200, 5_900)], [NotNeeded; 2]);
        assert_eq!(leave(6_600, 5_900), Ping);
    }

    #[test]
    fn a_third_ping_needs_a_response_first() {
        let at = clock();
        let mut liveness = Liveness::new(at(0));
        let checks = [0; 3].map(|_| liveness.on_unanswered(at(0), at(9_000), true));
        assert_eq!(checks, [Ping, Ping, Retire]);
        liveness.on_response();
        assert_eq!(liveness.on_unanswered(at(0), at(9_000), true), Ping);
    }
}

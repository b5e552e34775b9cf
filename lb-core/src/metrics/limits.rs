//! Counts and logs each time that one of the balancer's own limits turns work away.
//!
//! The counts belong to the process, like most of the resources that the limits protect.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

/// A limit that is reached thousands of times a second still gets only one line in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// After a limit's last log interval, it counts as recently reached for this long.
const RECENT: Duration = Duration::from_secs(50);

/// Declares [`Limit`] from one list, so that a limit cannot lack its name or its message.
macro_rules! limits {
    ($($variant:ident = $name:literal: $message:literal,)+) => {
        /// A limit on one of the balancer's resources.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Limit {
            $(#[doc = $message] $variant,)+
        }

        impl Limit {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The limit's name in metrics and in the log.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            /// Says what happened, and what an operator can do about it.
            pub fn message(self) -> &'static str {
                match self {
                    $(Self::$variant => $message,)+
                }
            }
        }
    };
}

limits! {
    AdminBodies = "admin_bodies":
        "calls that send all routes or a drill are waiting for others of their kind; send fewer at once",
    AdminConnections = "admin_connections":
        "callers of the admin address are waiting for a connection to close; raise the limit on open files",
    AdminReplies = "admin_replies":
        "unread admin replies are being cut off to make room for new ones; find the client that asks for them and does not read",
    Connections = "connections":
        "clients are being refused at the limit on connections; raise `max_connections` or the limit on open files",
    Descriptors = "descriptors":
        "clients or requests are being refused for lack of file descriptors; raise the limit on open files",
    Http2Flood = "http2_flood":
        "an HTTP/2 client has been cut off for a flood of cancelled streams or of useless frames; block it if this goes on",
    DnsLookups = "dns_lookups":
        "host names are waiting for their look-up, because 32 are under way; check the DNS server",
    Pools = "pools":
        "the registry is full of pools, so one with only evicted servers is dropped, or a new one refused",
    Probes = "probes":
        "probes are waiting for their turn; raise the limit on open files, or `health.interval`",
    Servers = "servers":
        "the registry is full of servers, so the oldest evicted one is dropped, or a new one refused",
    ServerResets = "server_resets":
        "clients are cancelling many requests to an HTTP/2 server, so its connections are being replaced; look for clients with very short deadlines",
    SignIns = "sign_ins":
        "one client connection carries too many NTLM or Negotiate sign-ins, so the oldest must sign in again; have the proxy in front use a connection for each client",
    Viewers = "viewers":
        "viewers of /ws are being refused at their limit; close some, or ask for `events_only`",
    UdpFlows = "udp_flows":
        "datagrams from new clients are being dropped at a stream's limit on flows; raise `max_flows`",
    Queue = "queue":
        "requests are being refused by a pool's full queue; add servers, or raise their `max_connections` or `queue.size`",
}

/// How often one limit has been reached.
struct Record {
    count: AtomicU64,
    /// The earliest time of the next log line, in milliseconds since [`EPOCH`].
    next_log: AtomicU64,
}

static RECORDS: [Record; Limit::ALL.len()] =
    [const { Record { count: AtomicU64::new(0), next_log: AtomicU64::new(0) } }; _];
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

impl Record {
    /// Counts one more time. Returns the new count if it is to be logged.
    fn add(&self, now: Duration) -> Option<u64> {
        let count = self.count.fetch_add(1, Relaxed) + 1;
        let (now, interval) = (now.as_millis() as u64, LOG_INTERVAL.as_millis() as u64);
        let claim = |next_log| (now >= next_log).then_some(now + interval);
        self.next_log.fetch_update(Relaxed, Relaxed, claim).ok().map(|_| count)
    }

    fn is_recent(&self, now: Duration) -> bool {
        self.count.load(Relaxed) > 0
            && now < Duration::from_millis(self.next_log.load(Relaxed)) + RECENT
    }
}

impl Limit {
    /// Records that the limit has just refused, delayed or dropped something.
    #[cold]
    pub fn reached(self) {
        if let Some(total) = RECORDS[self as usize].add(EPOCH.elapsed()) {
            tracing::warn!(limit = self.name(), total, "{}", self.message());
        }
    }

    /// Whether the limit has been reached in about the last minute.
    pub fn was_reached_lately(self) -> bool {
        RECORDS[self as usize].is_recent(EPOCH.elapsed())
    }

    /// How often the limit has been reached since the process started.
    pub fn count(self) -> u64 {
        RECORDS[self as usize].count.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_is_counted_and_one_is_logged_in_each_interval() {
        let record = Record { count: AtomicU64::new(0), next_log: AtomicU64::new(0) };
        let logged = [0, 0, 9, 10, 19, 25].map(|second| record.add(Duration::from_secs(second)));
        assert_eq!(logged, [Some(1), None, None, Some(4), None, Some(6)]);
        assert_eq!(
            [84, 85].map(|second| record.is_recent(Duration::from_secs(second))),
            [true, false]
        );
    }
}

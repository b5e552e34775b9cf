//! Decides what follows a failed attempt. Nothing here does I/O.

use http::StatusCode;

use crate::{
    config,
    proxy::{connector::SendError, error::ProxyError},
};

/// A refused connection costs the client no time, but each connect timeout costs a whole timeout.
pub(crate) const MAX_CONNECT_TIMEOUTS: u32 = 4;
/// If this many servers have turned an unusual request down unread, the rest would do so too.
const MAX_REJECTIONS: u32 = 3;

/// Why an attempt gave no response, or one that is worth retrying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The client or the balancer caused it, and not the server.
    Local(ProxyError),
    /// The server failed, and cannot have acted on the request.
    NotSent(ProxyError),
    /// An HTTP/2 server that has never answered a request accepted the connection, and then sent
    /// nothing within the connect timeout.
    SilentHandshake,
    /// The server failed, and may have acted on the request.
    Sent(ProxyError),
    /// A pooled connection was closed. A server may close an idle connection at any time, so this
    /// does not show that the server has failed.
    StaleConnection { may_have_acted: bool },
    /// The server responded with a 5xx status.
    Status(StatusCode),
}

impl Failure {
    pub fn from_send_error(error: SendError, was_reused: bool) -> Self {
        match (error, was_reused) {
            (SendError::BadBody, _) => Self::Local(ProxyError::BadBody),
            (SendError::Reset(reason), _) => Self::Sent(ProxyError::StreamReset(reason)),
            (SendError::Malformed, _) => Self::Sent(ProxyError::BadResponse),
            (SendError::NotProcessed, true) => Self::StaleConnection { may_have_acted: false },
            (SendError::Closed, true) => Self::StaleConnection { may_have_acted: true },
            (SendError::NotProcessed, false) => Self::NotSent(ProxyError::NoResponse),
            (SendError::Closed, false) | (SendError::Aborted, _) => {
                Self::Sent(ProxyError::NoResponse)
            }
        }
    }

    /// The error for the client, if the request ends without a response.
    pub fn error(self) -> ProxyError {
        match self {
            Self::Local(error) | Self::NotSent(error) | Self::Sent(error) => error,
            Self::SilentHandshake => ProxyError::ConnectTimeout,
            Self::StaleConnection { .. } | Self::Status(_) => ProxyError::NoResponse,
        }
    }
}

/// The failed attempts of one request.
#[derive(Default)]
pub(super) struct Attempts {
    /// The keys of the servers that the request must not go to again.
    tried: Vec<u64>,
    /// How many servers may have acted on the request.
    delivered: u32,
    connect_timeouts: u32,
    /// The servers in `tried` that only timed out on connecting.
    timed_out: Vec<u64>,
    /// How many servers have accepted a new connection, and then not taken the request.
    rejections: u32,
    has_met_stale_connection: bool,
    /// The server whose connection turned out to be closing.
    stale_server: Option<u64>,
}

impl Attempts {
    pub fn record(&mut self, server: u64, failure: &Failure) {
        self.tried.push(server);
        match failure {
            Failure::Sent(_) | Failure::Status(_) => self.delivered += 1,
            Failure::NotSent(ProxyError::ConnectTimeout) => {
                self.connect_timeouts += 1;
                self.timed_out.push(server);
            }
            Failure::StaleConnection { .. } => {
                (self.has_met_stale_connection, self.stale_server) = (true, Some(server));
            }
            Failure::SilentHandshake => self.connect_timeouts += 1,
            Failure::NotSent(ProxyError::UpgradeFailed) => self.rejections += 1,
            Failure::NotSent(ProxyError::NoResponse) => {
                self.rejections += 1;
                // A new HTTP/2 connection can be closing too, because other requests share it.
                if !std::mem::replace(&mut self.has_met_stale_connection, true) {
                    self.stale_server = Some(server);
                }
            }
            Failure::NotSent(_) | Failure::Local(_) => {}
        }
    }

    pub fn tried(&self) -> &[u64] {
        &self.tried
    }

    /// After one stale connection, the request does not risk another from the pool.
    pub fn needs_new_connection(&self) -> bool {
        self.has_met_stale_connection
    }

    /// Lets the request go back to the server whose connection was stale. That server may be
    /// shutting down, so this is only for when no other is left. Returns false if there is none.
    pub fn allow_stale_server(&mut self) -> bool {
        let Some(stale) = self.stale_server.take() else { return false };
        self.tried.retain(|&server| server != stale);
        true
    }

    /// Lets the request go back to the servers that only timed out on connecting. Such a server may
    /// just have had a full backlog. Returns false if there is none.
    pub fn allow_timed_out_servers(&mut self) -> bool {
        let timed_out = std::mem::take(&mut self.timed_out);
        self.tried.retain(|server| !timed_out.contains(server));
        !timed_out.is_empty()
    }
}

/// What the pool and the request allow.
pub(super) struct RetryPolicy<'a> {
    pub config: &'a config::Retry,
    pub retries_on_timeout: bool,
    pub is_idempotent: bool,
    /// The request is one that a healthy server may not take.
    pub is_unusual: bool,
    /// The whole request body can be sent again.
    pub can_replay_body: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Retry {
    Stop,
    /// Try again. No server has done any work for the request, so the retry budget is not used.
    Free,
    /// Try again if the pool's retry budget allows it.
    FromBudget,
}

/// What to do after an attempt failed. `attempts` must already include `failure`.
pub(super) fn next_step(failure: &Failure, attempts: &Attempts, policy: &RetryPolicy) -> Retry {
    let RetryPolicy { config, retries_on_timeout, is_idempotent, is_unusual, can_replay_body } =
        *policy;
    let may_deliver_again = is_idempotent && attempts.delivered < config.attempts;
    let is_retried_status = |status: StatusCode| {
        config.statuses.as_ref().is_some_and(|statuses| statuses.contains(status.as_u16()))
    };
    match *failure {
        _ if !can_replay_body => Retry::Stop,
        Failure::NotSent(_) if is_unusual && attempts.rejections >= MAX_REJECTIONS => Retry::Stop,
        Failure::NotSent(_) | Failure::SilentHandshake
            if attempts.connect_timeouts < MAX_CONNECT_TIMEOUTS =>
        {
            Retry::Free
        }
        Failure::StaleConnection { may_have_acted: false } => Retry::Free,
        Failure::StaleConnection { .. } if is_idempotent && config.attempts > 1 => Retry::Free,
        Failure::Sent(ProxyError::ResponseTimeout) if !retries_on_timeout => Retry::Stop,
        Failure::Sent(_) if may_deliver_again => Retry::FromBudget,
        Failure::Status(status) if may_deliver_again && is_retried_status(status) => {
            Retry::FromBudget
        }
        _ => Retry::Stop,
    }
}

#[cfg(test)]
mod tests {
    use super::{Failure::*, Retry::*, *};

    const REFUSED: Failure = NotSent(ProxyError::ConnectFailed);
    const CONNECT_TIMEOUT: Failure = NotSent(ProxyError::ConnectTimeout);
    const TIMED_OUT: Failure = Sent(ProxyError::ResponseTimeout);
    const STALE_UNREAD: Failure = StaleConnection { may_have_acted: false };
    const STALE: Failure = StaleConnection { may_have_acted: true };
    const UNAVAILABLE: Failure = Status(StatusCode::SERVICE_UNAVAILABLE);

    fn config(attempts: u32) -> config::Retry {
        config::Retry { attempts, statuses: Some("503".parse().unwrap()) }
    }

    fn get(config: &config::Retry) -> RetryPolicy<'_> {
        RetryPolicy {
            config,
            retries_on_timeout: true,
            is_idempotent: true,
            is_unusual: false,
            can_replay_body: true,
        }
    }

    /// The step after each of `failures`, which happen to one request in this order.
    fn steps<const N: usize>(policy: &RetryPolicy, failures: [Failure; N]) -> [Retry; N] {
        let mut attempts = Attempts::default();
        failures.map(|failure| {
            attempts.record(attempts.tried().len() as u64, &failure);
            next_step(&failure, &attempts, policy)
        })
    }

    #[test]
    fn only_an_idempotent_request_is_repeated_after_a_server_may_have_acted() {
        let config = config(3);
        let post = RetryPolicy { is_idempotent: false, ..get(&config) };
        for (failure, for_get, for_post) in [
            (REFUSED, Free, Free),
            (STALE_UNREAD, Free, Free),
            (STALE, Free, Stop),
            (TIMED_OUT, FromBudget, Stop),
            (UNAVAILABLE, FromBudget, Stop),
            (Status(StatusCode::BAD_GATEWAY), Stop, Stop),
            (Local(ProxyError::Overloaded), Stop, Stop),
        ] {
            assert_eq!(
                [steps(&get(&config), [failure]), steps(&post, [failure])],
                [[for_get], [for_post]],
                "{failure:?}"
            );
        }
    }

    #[test]
    fn a_body_that_cannot_be_replayed_ends_the_request() {
        let config = config(3);
        let policy = RetryPolicy { can_replay_body: false, ..get(&config) };
        assert_eq!(steps(&policy, [REFUSED, STALE_UNREAD, TIMED_OUT, UNAVAILABLE]), [Stop; 4]);
    }

    #[test]
    fn the_attempts_setting_counts_only_servers_that_may_have_acted() {
        let failures = [REFUSED, TIMED_OUT, STALE, REFUSED, UNAVAILABLE, TIMED_OUT];
        assert_eq!(
            steps(&get(&config(3)), failures),
            [Free, FromBudget, Free, Free, FromBudget, Stop]
        );
    }

    #[test]
    fn with_retries_off_only_an_unsent_request_fails_over() {
        assert_eq!(
            steps(&get(&config(1)), [REFUSED, STALE_UNREAD, STALE, TIMED_OUT]),
            [Free, Free, Stop, Stop]
        );
    }

    #[test]
    fn without_retries_on_timeout_every_other_failure_still_fails_over() {
        let config = config(9);
        let policy = RetryPolicy { retries_on_timeout: false, ..get(&config) };
        let closed = Sent(ProxyError::NoResponse);
        assert_eq!(
            steps(&policy, [REFUSED, CONNECT_TIMEOUT, STALE, closed, UNAVAILABLE, TIMED_OUT]),
            [Free, Free, Free, FromBudget, FromBudget, Stop]
        );
    }

    #[test]
    fn connect_timeouts_are_limited_and_refused_connections_are_not() {
        let config = config(3);
        assert_eq!(steps(&get(&config), [CONNECT_TIMEOUT; 4]), [Free, Free, Free, Stop]);
        assert_eq!(steps(&get(&config), [REFUSED; 20]), [Free; 20]);
    }

    #[test]
    fn a_server_with_a_stale_connection_may_be_tried_once_more_on_a_new_one() {
        let mut attempts = Attempts::default();
        attempts.record(1, &REFUSED);
        assert!(!attempts.needs_new_connection() && !attempts.allow_stale_server());
        attempts.record(2, &STALE);
        assert_eq!((attempts.needs_new_connection(), attempts.tried()), (true, &[1, 2][..]));
        assert_eq!([attempts.allow_stale_server(), attempts.allow_stale_server()], [true, false]);
        assert_eq!((attempts.needs_new_connection(), attempts.tried()), (true, &[1][..]));
    }

    #[test]
    fn only_servers_that_timed_out_on_connecting_may_be_tried_again() {
        let mut attempts = Attempts::default();
        for (server, failure) in [(1, CONNECT_TIMEOUT), (2, REFUSED), (3, SilentHandshake)] {
            attempts.record(server, &failure);
        }
        assert_eq!((attempts.allow_timed_out_servers(), attempts.tried()), (true, &[2, 3][..]));
        attempts.record(1, &REFUSED);
        assert_eq!((attempts.allow_timed_out_servers(), attempts.tried()), (false, &[2, 3, 1][..]));
    }

    #[test]
    fn a_server_that_hands_a_request_back_on_a_new_connection_gets_one_more_chance() {
        let mut attempts = Attempts::default();
        let chances = [0; 2].map(|_| {
            attempts.record(1, &NotSent(ProxyError::NoResponse));
            attempts.allow_stale_server()
        });
        assert_eq!(chances, [true, false]);
    }

    #[test]
    fn an_unusual_request_that_servers_turn_down_does_not_visit_the_whole_pool() {
        let config = config(3);
        let policy = RetryPolicy { is_unusual: true, ..get(&config) };
        let turned_down = [NotSent(ProxyError::UpgradeFailed); 3];
        assert_eq!(steps(&policy, turned_down), [Free, Free, Stop]);
        assert_eq!(steps(&policy, [REFUSED; 20]), [Free; 20]);
    }

    #[test]
    fn a_close_is_stale_only_on_a_reused_connection() {
        let on_new_and_reused =
            |error| [false, true].map(|was_reused| Failure::from_send_error(error, was_reused));
        assert_eq!(on_new_and_reused(SendError::Closed), [Sent(ProxyError::NoResponse), STALE]);
        assert_eq!(
            on_new_and_reused(SendError::NotProcessed),
            [NotSent(ProxyError::NoResponse), STALE_UNREAD]
        );
        assert_eq!(on_new_and_reused(SendError::Aborted), [Sent(ProxyError::NoResponse); 2]);
    }
}

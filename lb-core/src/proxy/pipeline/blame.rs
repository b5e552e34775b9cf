//! Decides whether a failed attempt counts against its server. Nothing here does I/O.
//!
//! A failure that counts can open the server's breaker, and raises its latency score. So it does not
//! count if the request itself may have caused it. If the server has really failed, the next ordinary
//! request shows that.

use h2::Reason;
use http::StatusCode;

use super::retry::{Failure, Retry};
use crate::proxy::error::ProxyError;

/// What is known about the request when its attempt fails.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RequestFacts {
    /// The head is one that a healthy server may not take, such as a very large one.
    pub has_unusual_head: bool,
    pub is_upgrade: bool,
    /// The request is an upgrade to a pool that otherwise speaks HTTP/2.
    pub is_off_protocol: bool,
    pub is_grpc_call: bool,
    /// Part of the body has not been sent. A server may close on a body that it does not want.
    pub is_uploading: bool,
    /// The client is holding up the body, and a server may rightly give up on it.
    pub is_client_stalled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blame {
    Server,
    Nobody,
    /// The server is to blame only if another server then answers the same request.
    ServerIfAnotherAnswers,
}

/// `step` is what follows the failure.
pub(super) fn for_failure(failure: &Failure, step: Retry, request: RequestFacts) -> Blame {
    let is_unusual = request.has_unusual_head || request.is_upgrade;
    let is_to_blame = match *failure {
        Failure::Local(_) => false,
        Failure::SilentHandshake
        | Failure::NotSent(ProxyError::ConnectFailed | ProxyError::ConnectTimeout) => true,
        Failure::Status(status) => is_servers_fault(status, request),
        Failure::NotSent(_) => !is_unusual,
        _ if is_unusual || request.is_client_stalled => false,
        // gRPC servers also answer any request that is not a gRPC call with this code.
        Failure::Sent(ProxyError::StreamReset(Reason::INTERNAL_ERROR)) => {
            return if request.is_grpc_call {
                Blame::Server
            } else {
                Blame::ServerIfAnotherAnswers
            };
        }
        // Every other code rejects or cancels one request.
        Failure::Sent(ProxyError::StreamReset(_)) => false,
        Failure::Sent(ProxyError::NoResponse) => !request.is_uploading,
        Failure::Sent(_) => true,
        Failure::StaleConnection { .. } => step == Retry::Stop && !request.is_uploading,
    };
    if is_to_blame { Blame::Server } else { Blame::Nobody }
}

/// Whether a 5xx response counts against the server. 501 and 505 reject the request's method or
/// version.
pub(super) fn is_servers_fault(status: StatusCode, request: RequestFacts) -> bool {
    let is_rejection =
        matches!(status, StatusCode::NOT_IMPLEMENTED | StatusCode::HTTP_VERSION_NOT_SUPPORTED);
    !(is_rejection
        || request.has_unusual_head
        || request.is_off_protocol
        || request.is_client_stalled)
}

#[cfg(test)]
mod tests {
    use super::{Blame::*, Failure::*, *};

    #[test]
    fn a_server_is_not_blamed_for_what_the_request_may_have_caused() {
        let plain = RequestFacts::default();
        let large = RequestFacts { has_unusual_head: true, ..plain };
        let upgrade = RequestFacts { is_upgrade: true, ..plain };
        let off_protocol = RequestFacts { is_off_protocol: true, ..upgrade };
        let grpc = RequestFacts { is_grpc_call: true, ..plain };
        let uploading = RequestFacts { is_uploading: true, ..plain };
        let stalled = RequestFacts { is_client_stalled: true, ..uploading };
        let (closed, late) = (Sent(ProxyError::NoResponse), Sent(ProxyError::ResponseTimeout));
        let reset = |reason| Sent(ProxyError::StreamReset(reason));
        let status = |code| Status(StatusCode::from_u16(code).unwrap());
        for (failure, request, blame) in [
            (NotSent(ProxyError::ConnectFailed), off_protocol, Server),
            (NotSent(ProxyError::UpgradeFailed), off_protocol, Nobody),
            (NotSent(ProxyError::NoResponse), plain, Server),
            (NotSent(ProxyError::NoResponse), large, Nobody),
            (Local(ProxyError::BadBody), plain, Nobody),
            (closed, plain, Server),
            (closed, large, Nobody),
            (closed, upgrade, Nobody),
            (closed, uploading, Nobody),
            (late, uploading, Server),
            (late, stalled, Nobody),
            (reset(Reason::INTERNAL_ERROR), grpc, Server),
            (reset(Reason::INTERNAL_ERROR), plain, ServerIfAnotherAnswers),
            (reset(Reason::PROTOCOL_ERROR), grpc, Nobody),
            (status(500), upgrade, Server),
            (status(500), off_protocol, Nobody),
            (status(500), stalled, Nobody),
            (status(501), plain, Nobody),
        ] {
            assert_eq!(
                for_failure(&failure, Retry::Stop, request),
                blame,
                "{failure:?} {request:?}"
            );
        }
    }

    #[test]
    fn a_stale_connection_counts_only_if_the_request_is_lost() {
        let stale = StaleConnection { may_have_acted: true };
        let blames = [Retry::Free, Retry::Stop]
            .map(|step| for_failure(&stale, step, RequestFacts::default()));
        assert_eq!(blames, [Nobody, Server]);
    }
}

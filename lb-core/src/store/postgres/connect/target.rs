//! Decides whether a server is of the kind that is wanted: a primary or a standby.

use sqlx::PgConnection;

use crate::{
    config::SessionTarget,
    store::postgres::error::{Failure, FailureKind},
};

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Access {
    /// An export, which may read from a standby.
    Read,
    /// A node or an import. A node must not even read from a standby, because it would drop the
    /// servers that the standby has not yet received.
    Write,
}

/// The targets to look for among the hosts, in turn.
pub(super) fn targets(access: Access, given: SessionTarget) -> Result<Vec<SessionTarget>, Failure> {
    use SessionTarget::*;
    match (access, given) {
        (Access::Read, PreferStandby) => Ok(vec![Standby, Any]),
        (Access::Read, target) => Ok(vec![target]),
        (Access::Write, Any | ReadWrite | Primary) => Ok(vec![ReadWrite]),
        (Access::Write, ReadOnly | Standby | PreferStandby) => Err(FailureKind::Permanent.because(
            "target_session_attrs asks for a server that cannot be written; use read-write",
        )),
    }
}

pub(super) async fn check(
    connection: &mut PgConnection,
    target: SessionTarget,
) -> Result<(), Failure> {
    let query = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on'";
    let (is_standby, is_read_only): (bool, bool) =
        sqlx::query_as(query).fetch_one(connection).await?;
    let detail = match target {
        SessionTarget::ReadWrite | SessionTarget::Primary if is_standby => {
            "it is a standby; promote it, or use the primary's address"
        }
        SessionTarget::ReadWrite if is_read_only => {
            "it is read-only; turn off its default_transaction_read_only"
        }
        SessionTarget::Standby if !is_standby => "it is not a standby; check target_session_attrs",
        SessionTarget::ReadOnly if !is_read_only => {
            "it is not read-only; check target_session_attrs"
        }
        _ => return Ok(()),
    };
    Err(FailureKind::Transient.because(detail))
}

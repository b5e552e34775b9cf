//! Turns PostgreSQL's errors into messages that say what to do, and tells which of them may pass.

use std::{io, time::Duration};

use rustls::{AlertDescription as Alert, CertificateError};
use sqlx::{Error, error::DatabaseError};

use crate::{config::KeyError, model::describe_io_error};

/// PgBouncer gives all of its errors one SQLSTATE code. These are the ones that may pass.
const TRANSIENT_POOLER_ERRORS: [&str; 8] = [
    "cannot connect",
    "try again later",
    "timeout",
    "no more connections",
    "server conn crashed",
    "shutting down",
    "the database system is",
    "does not allow connections",
];

/// Why a connection or a query failed.
#[derive(Debug)]
pub(super) struct Failure {
    pub kind: FailureKind,
    /// The cause and the fix.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// It may pass without a change to the settings, as when PostgreSQL is starting.
    Transient,
    /// Like `Transient`, but it took seconds to find out.
    Timeout,
    /// The server may accept the same connection with TLS turned on, or turned off.
    Encryption,
    Permanent,
    /// A stored value cannot be read.
    Damaged,
}

use FailureKind::{Damaged, Encryption, Permanent, Timeout, Transient};

impl FailureKind {
    pub fn because(self, detail: impl ToString) -> Failure {
        Failure { kind: self, detail: detail.to_string() }
    }

    pub fn is_transient(self) -> bool {
        matches!(self, Transient | Timeout)
    }
}

/// Fails if `work` takes longer than `limit`.
pub(super) async fn within<T, E: Into<Failure>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Failure> {
    let Ok(done) = tokio::time::timeout(limit, work).await else {
        let advice = "check PostgreSQL, and the network to it";
        return Err(Timeout.because(format!("no answer in {} s; {advice}", limit.as_secs())));
    };
    done.map_err(Into::into)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Database(rejection) => {
                let (kind, advice) = classify(&*rejection);
                kind.because(format!("{}; {advice}", rejection.message()))
            }
            Error::ColumnDecode { .. } => Damaged.because(error),
            Error::Io(cause) => cause.into(),
            Error::Protocol(cause) if cause.contains("authentication") => Permanent
                .because(format!("{cause}; allow a password or a certificate in pg_hba.conf")),
            other => Permanent
                .because(format!("{other}; check that it is PostgreSQL that listens there")),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if let Some(tls) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
            return Encryption.because(describe_tls_error(tls));
        }
        let cause = match error.kind() {
            io::ErrorKind::PermissionDenied => {
                return Permanent.because("permission denied; give this user access to the socket");
            }
            io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe => {
                "it closed the connection".to_owned()
            }
            _ if error.raw_os_error().is_some() => describe_io_error(&error),
            _ => error.to_string(),
        };
        Transient.because(format!("{cause}; check that PostgreSQL is running at that address"))
    }
}

/// Returns the kind of a server's error, and the advice for it.
fn classify(rejection: &dyn DatabaseError) -> (FailureKind, &'static str) {
    let check_sign_in = "check the user and the password, and the server's pg_hba.conf";
    let says = |text: &str| rejection.message().contains(text);
    match &*rejection.code().unwrap_or_default() {
        "28000" => (Encryption, check_sign_in),
        "28P01" => (Permanent, check_sign_in),
        "3D000" => (Permanent, "create it first, with createdb"),
        "3F000" | "42501" => {
            (Permanent, "make the user the database's owner, or grant it CREATE on a schema")
        }
        "25006" => (Transient, "use the primary, and not a standby"),
        "42P01" => {
            (Permanent, "restore Steelyard's tables, or restart the node to begin with none")
        }
        "53100" => (Transient, "check its disk"),
        "53300" => (Transient, "raise its max_connections, as each node needs two"),
        "55P03" => (Timeout, "end the session that holds a lock on Steelyard's tables"),
        "57P01" | "57P02" | "57P03" => (Transient, "try again once it is back"),
        "08P01" if TRANSIENT_POOLER_ERRORS.into_iter().any(says) => {
            (Transient, "check the pooler, and PostgreSQL behind it")
        }
        "08P01" if says("SSL required") => (Encryption, "set sslmode=require or stricter"),
        "08P01" if says("authentication failed") => (Permanent, check_sign_in),
        "08P01" => (Permanent, "check the URL, and the pooler's settings if there is one"),
        // These classes are deadlocks, a lack of resources, and an operator's intervention.
        code if ["40", "53", "57"].iter().any(|class| code.starts_with(class)) => {
            (Transient, "check PostgreSQL's log")
        }
        _ => (Permanent, "check PostgreSQL's log"),
    }
}

fn describe_tls_error(error: &rustls::Error) -> String {
    use CertificateError::*;
    let message = match error {
        rustls::Error::InvalidCertificate(cause) => match cause {
            UnknownIssuer | BadSignature => {
                "its certificate is not from a trusted CA; give its CA as sslrootcert"
            }
            NotValidForName => "its certificate is for another name; use that name as the host",
            Expired | ExpiredContext { .. } => "its certificate has expired; renew it",
            Revoked => "its certificate has been revoked; replace it",
            UnknownRevocationStatus | ExpiredRevocationListContext { .. } => {
                "a CA in its chain has no current revocation list; add one to sslcrl"
            }
            Other(cause) if cause.0.is::<KeyError>() => return cause.0.to_string(),
            // rustls reports these two only as text.
            _ if cause.to_string().contains("CaUsedAsEndEntity") => {
                "its certificate is self-signed or marked as a CA; give a self-signed one as \
                 sslrootcert, or issue it with CA:FALSE"
            }
            _ if cause.to_string().contains("UnsupportedCertVersion") => {
                "its certificate is X.509 version 1; issue it with a subjectAltName"
            }
            _ => return format!("its certificate is not valid ({cause}); replace it"),
        },
        rustls::Error::AlertReceived(
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateRequired
            | Alert::CertificateRevoked,
        ) => "it does not accept the client certificate; check sslcert",
        other => return format!("TLS failed ({other}); check the URL's ssl parameters"),
    };
    message.to_owned()
}

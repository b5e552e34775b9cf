//! Turns PostgreSQL's errors into messages that say what to do.

use sqlx::Error;

use crate::{config::PostgresUrl, store::StoreError};

pub(super) fn to_store_error(url: &PostgresUrl, error: &Error) -> StoreError {
    let detail = match error {
        Error::Database(rejection) => {
            format!("{}; {}", rejection.message(), advice(&rejection.code().unwrap_or_default()))
        }
        Error::ColumnDecode { .. } => return StoreError::damaged(url, error),
        Error::Tls(cause) => format!("{cause}; check sslmode and sslrootcert in the URL"),
        Error::Io(cause) => {
            let cause = match cause.kind() {
                std::io::ErrorKind::UnexpectedEof => "it closed the connection".to_owned(),
                std::io::ErrorKind::InvalidData => {
                    return to_store_error(url, &Error::Tls(cause.to_string().into()));
                }
                kind if cause.raw_os_error().is_some() => kind.to_string(),
                _ => cause.to_string(),
            };
            format!("{cause}; check that PostgreSQL is running at that address")
        }
        other => format!("{other}; check that it is PostgreSQL that listens there"),
    };
    StoreError::unavailable(url, detail)
}

/// The advice for an SQLSTATE code.
fn advice(code: &str) -> &'static str {
    match code {
        "28000" | "28P01" => "check the user and the password, and the server's pg_hba.conf",
        "3D000" => "create it first, with createdb",
        "3F000" | "42501" => "make the user the database's owner, or grant it CREATE on a schema",
        "25006" => "use the primary, and not a standby",
        "42P01" => "restore Steelyard's tables, or restart the node to begin with none",
        "53100" => "check its disk",
        "53300" => "raise its max_connections, as each node needs two",
        "55P03" => "end the session that holds a lock on Steelyard's tables",
        "57P01" | "57P02" | "57P03" => "try again once it is back",
        _ => "check PostgreSQL's log",
    }
}

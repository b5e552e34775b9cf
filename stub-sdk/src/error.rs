//! The crate's error type. Each message gives the cause and the fix.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{AdminUrl, InvalidValue, MAX_STUBS, StubId};

/// An error. It is serialisable, so that a stub can send its failure to the program that started
/// it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("there is no stub {0}; `stubctl list` shows those that are running")]
    NoSuchStub(StubId),
    #[error("id {0} is taken; choose another, or give none")]
    IdTaken(StubId),
    #[error("port {port} cannot be used ({cause}); choose another, or give none")]
    Port { port: u16, cause: String },
    #[error("{MAX_STUBS} stubs are running, which is the limit; kill some first")]
    TooMany,
    #[error("stub {id} does not answer ({cause}); `stubctl kill {id}` ends it")]
    Unresponsive { id: StubId, cause: String },
    #[error("the stubs' folder {path} {problem}; fix that, or set XDG_RUNTIME_DIR")]
    Folder { path: PathBuf, problem: String },
    #[error(
        "{executable} did not start as a stub ({cause}); name stubctl, steelyard, \
         or a program whose main calls stub_sdk::run_if_stub"
    )]
    Start { executable: PathBuf, cause: String },
    #[error(
        "no stub executable was found; put stubctl on the path, \
         or name it in STEELYARD_STUB_EXECUTABLE"
    )]
    NoExecutable,
    #[error("pool {pool} holds real servers, so real users would get the stub's replies")]
    RealServers { pool: String },
    #[error("the system refused a resource ({0}); raise `ulimit -n` and `-u`")]
    System(String),
    #[error("no balancer answers at {admin} ({cause}); start one, or check the admin address")]
    BalancerAway { admin: AdminUrl, cause: String },
    #[error("the balancer at {admin} refused: {detail}")]
    BalancerRefused { admin: AdminUrl, detail: String },
}

impl Error {
    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::Invalid(message.to_string())
    }
}

impl From<InvalidValue> for Error {
    fn from(error: InvalidValue) -> Self {
        Self::invalid(error)
    }
}

//! The messages between a stub and the programs that control it. Each is one line of JSON.
//!
//! The two ends can be different versions, so the serialised names must not change.

use std::{io, path::PathBuf};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{AdminUrl, Behaviour, Change, StubId, balancer::JoinConfig};

/// The first argument that makes a program run as a stub.
pub(crate) const STUB_ARGUMENT: &str = "__stub";
/// Room for the longest body with every byte escaped.
pub(crate) const MAX_LINE_BYTES: u64 = 256 * 1024;

/// A new stub's settings. They are sent on its standard input, so that the token does not show in
/// the process list. The stub replies on its standard output with a `Result<StubInfo, Error>`.
#[derive(Serialize, Deserialize)]
pub(crate) struct StartConfig {
    pub folder: PathBuf,
    pub id: Option<StubId>,
    pub port: u16,
    pub behaviour: Behaviour,
    pub join: Option<JoinConfig>,
    /// Makes the stub exit when its standard input closes, which happens when the owner drops the
    /// handle or dies.
    #[serde(rename = "leashed")]
    pub ends_with_owner: bool,
}

/// A control connection carries one request. The reply to `Logs` is a series of [`LogLine`]s, and
/// the reply to any other request is a [`StubInfo`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Info,
    Set(Change),
    Logs { last: usize, follow: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct StubInfo {
    pub id: StubId,
    pub pid: u32,
    pub port: u16,
    pub url: String,
    /// The balancer and pool that it joined, if any.
    pub admin: Option<AdminUrl>,
    pub pool: Option<String>,
    /// Requests received, not counting probes.
    pub requests: u64,
    #[serde(flatten)]
    pub behaviour: Behaviour,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct LogLine {
    /// RFC 3339, in UTC.
    pub at: String,
    pub text: String,
}

pub(crate) fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub(crate) async fn send(
    output: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    output.write_all(&encode(message)?).await
}

/// Reads one message. Returns `None` at the end of the stream.
pub(crate) async fn receive<T: DeserializeOwned>(
    input: &mut (impl AsyncBufRead + Unpin),
) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    if input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await? == 0 {
        return Ok(None);
    }
    Ok(Some(serde_json::from_slice(&line)?))
}

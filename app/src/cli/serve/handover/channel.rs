//! The Unix socket between the old process and the new one, which carries JSON and descriptors.
//!
//! The two ends may be different versions of the program, so the only change allowed to a message
//! is a new optional field. A new message may only follow `Ready`, after which older versions stop
//! reading.

use std::{
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{BorrowedFd, OwnedFd},
    path::PathBuf,
};

use lb_core::{
    config::{Endpoint, MAX_STREAMS},
    model::ServerId,
    registry::Addresses,
};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use stub_sdk::StubInfo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::UnixStream,
};

use crate::admin::Listeners;

/// This variable is set for the new process, whose standard input is then the channel.
pub const VARIABLE: &str = "STEELYARD_HANDOVER";
/// The most descriptors that Linux passes in one message.
const MAX_DESCRIPTORS: usize = 253;
const _: () = assert!(4 + MAX_STREAMS + stub_sdk::MAX_STUBS <= MAX_DESCRIPTORS);
const MAX_MESSAGE_BYTES: u32 = 32 * 1024 * 1024;

/// A message from the new process.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandoverMessage {
    /// The new process has valid settings, and asks for the [`HandoverState`].
    #[serde(rename = "willing")]
    RequestState,
    /// The new process is in charge of the service.
    Ready,
    Failed(String),
    /// The new process has handed over in its turn, and only drains.
    Replaced,
}

/// The message from the old process. The descriptors sent with it are, in order: the proxy's
/// socket, the admin socket, the database's lock, each stub's liveness pipe, and the socket of each
/// of `others`.
#[derive(Serialize, Deserialize)]
pub struct HandoverState {
    /// The configured addresses, in which a port may be 0.
    pub listeners: Listeners,
    /// The SQLite file, if there is one. Otherwise the descriptors include no lock.
    pub database: Option<PathBuf>,
    #[serde(rename = "known")]
    pub health: HealthSnapshot,
    pub stubs: Vec<StubInfo>,
    pub others: Vec<Endpoint>,
}

/// The servers' health and draining states, which the database does not hold.
#[derive(Default, Serialize, Deserialize)]
pub struct HealthSnapshot {
    pub healthy: Addresses,
    pub unhealthy: Addresses,
    /// The servers that are out of rotation only because they have timed out.
    #[serde(default, skip_serializing_if = "Addresses::is_empty")]
    pub slow: Addresses,
    pub leaving: Vec<ServerId>,
}

pub struct Channel(UnixStream);

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = std::os::unix::net::UnixStream::from(socket);
        socket.set_nonblocking(true)?;
        UnixStream::from_std(socket).map(Self)
    }

    /// Sends one byte that carries the descriptors, then the JSON's length, then the JSON.
    pub async fn send(
        &mut self,
        message: &impl Serialize,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        let send = || {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
            let mut ancillary = SendAncillaryBuffer::new(&mut space);
            if !descriptors.is_empty()
                && !ancillary.push(SendAncillaryMessage::ScmRights(descriptors))
            {
                return Err(io::Error::other("too many descriptors"));
            }
            Ok(sendmsg(&self.0, &[IoSlice::new(&[0])], &mut ancillary, SendFlags::empty())?)
        };
        self.0.async_io(Interest::WRITABLE, send).await?;
        self.0.write_u32(json.len() as u32).await?;
        self.0.write_all(&json).await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<(T, Vec<OwnedFd>)> {
        let receive = || {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
            let mut ancillary = RecvAncillaryBuffer::new(&mut space);
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::empty())?;
            let mut descriptors = Vec::new();
            for message in ancillary.drain() {
                if let RecvAncillaryMessage::ScmRights(received) = message {
                    descriptors.extend(received);
                }
            }
            Ok(descriptors)
        };
        let descriptors = self.0.async_io(Interest::READABLE, receive).await?;
        // Child processes must not inherit these descriptors.
        for descriptor in &descriptors {
            rustix::io::fcntl_setfd(descriptor, rustix::io::FdFlags::CLOEXEC)?;
        }
        let mut json = vec![0; self.0.read_u32().await?.min(MAX_MESSAGE_BYTES) as usize];
        self.0.read_exact(&mut json).await?;
        Ok((serde_json::from_slice(&json)?, descriptors))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn messages_have_the_form_that_released_versions_expect() {
        use HandoverMessage::*;
        let messages = [RequestState, Ready, Failed("why".to_owned())];
        assert_eq!(json!(messages), json!(["willing", "ready", {"failed": "why"}]));
        let state = json!({
            "listeners": {"proxy": "127.0.0.1:1", "admin": "127.0.0.1:2"},
            "database": null,
            "known": {"healthy": [], "unhealthy": [], "leaving": []},
            "stubs": [],
            "others": [],
        });
        assert_eq!(json!(HandoverState::deserialize(&state).unwrap()), state);
    }
}

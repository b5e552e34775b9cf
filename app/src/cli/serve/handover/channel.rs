//! The Unix socket between an old process and a new one: JSON, and descriptors.
//!
//! Two versions of the program meet here, so a message may gain optional fields and nothing else.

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

/// Set for a new process, whose standard input is then the line.
pub const VARIABLE: &str = "STEELYARD_HANDOVER";
/// As many as Linux passes at once.
const MAX_DESCRIPTORS: usize = 253;
const _: () = assert!(4 + MAX_STREAMS + stub_sdk::MAX_STUBS <= MAX_DESCRIPTORS);
const MAX_MESSAGE_BYTES: u32 = 32 * 1024 * 1024;

/// From the new process.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandoverMessage {
    /// Its settings are good, and it asks for the [`HandoverState`].
    #[serde(rename = "willing")]
    RequestState,
    Ready,
    Failed(String),
}

/// From the old one. Its descriptors are the proxy's socket, the admin's, the database's lock,
/// each stub's liveness, and the socket of each of the `others`.
#[derive(Serialize, Deserialize)]
pub struct HandoverState {
    /// As they were asked for.
    pub listeners: Listeners,
    /// An SQLite file. Without one there is no lock among the descriptors.
    pub database: Option<PathBuf>,
    #[serde(rename = "known")]
    pub health: HealthSnapshot,
    pub stubs: Vec<StubInfo>,
    pub others: Vec<Endpoint>,
}

/// What is known of the servers, and is not in the database.
#[derive(Default, Serialize, Deserialize)]
pub struct HealthSnapshot {
    pub healthy: Addresses,
    pub unhealthy: Addresses,
    pub leaving: Vec<ServerId>,
}

pub struct Channel(UnixStream);

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = std::os::unix::net::UnixStream::from(socket);
        socket.set_nonblocking(true)?;
        UnixStream::from_std(socket).map(Self)
    }

    /// One byte that carries the descriptors, then a length, then the JSON.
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
        // No program that this one starts is to inherit them.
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

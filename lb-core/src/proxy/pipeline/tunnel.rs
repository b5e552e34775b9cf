//! A connection that has switched protocols, such as a WebSocket: bytes pass as they are.

use std::{future::poll_fn, time::Duration};

use bytes::Bytes;
use tokio::io::{AsyncWriteExt, copy_bidirectional};

use crate::{
    net::socket::Socket,
    proxy::{downstream::ClientSocket, idle_timer::ActiveGuard},
    upstream::InFlight,
};

pub(crate) struct Tunnel {
    pub server: Socket,
    /// What the server sent right behind its 101.
    pub early: Bytes,
    pub idle_timeout: Duration,
    /// The tunnel counts as a request in flight for as long as it is open.
    pub request: InFlight,
    pub active: ActiveGuard,
}

impl Tunnel {
    /// When one side stops sending, the other is told so and may go on.
    pub async fn run(self, mut client: ClientSocket) {
        let Self { mut server, early, idle_timeout, request: _request, active } = self;
        let relay = async {
            client.write_all(&early).await?;
            drop(early);
            copy_bidirectional(&mut client, &mut server).await
        };
        active.timer().set_timeout(Some(idle_timeout));
        tokio::select! {
            biased;
            _ = relay => {}
            () = poll_fn(|context| active.timer().poll_timeout(context)) => {}
        }
    }
}

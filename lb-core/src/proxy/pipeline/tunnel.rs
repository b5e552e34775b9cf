//! A connection that has switched protocols, such as a WebSocket: bytes pass as they are.

use std::{future::poll_fn, time::Duration};

use bytes::Bytes;
use tokio::io::{AsyncWriteExt, copy_bidirectional};

use crate::{
    net::socket::Wire,
    proxy::{downstream::Socket, idle_timer::Busy},
    upstream::InFlight,
};

pub(crate) struct Tunnel {
    pub server: Wire,
    /// What the server sent right behind its 101.
    pub early: Bytes,
    pub patience: Duration,
    /// The tunnel counts as a request in flight for as long as it is open.
    pub request: InFlight,
    pub busy: Busy,
}

impl Tunnel {
    /// When one side stops sending, the other is told so and may go on.
    pub async fn run(self, mut client: Socket) {
        let Self { mut server, early, patience, request: _request, busy } = self;
        let relay = async {
            client.write_all(&early).await?;
            drop(early);
            copy_bidirectional(&mut client, &mut server).await
        };
        busy.vigil().set_patience(Some(patience));
        tokio::select! {
            biased;
            _ = relay => {}
            () = poll_fn(|context| busy.vigil().poll_patience(context)) => {}
        }
    }
}

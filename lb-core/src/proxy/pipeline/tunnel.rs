//! A connection that has switched protocols, such as a WebSocket. Bytes pass through unchanged.

use std::{future::poll_fn, time::Duration};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy_bidirectional};

use crate::{net::socket::Socket, proxy::idle_timer::ActiveGuard, upstream::InFlight};

pub(in crate::proxy) struct Tunnel {
    pub(super) server: Socket,
    /// What the server sent directly after its 101.
    pub(super) early_data: Bytes,
    pub(super) idle_timeout: Duration,
    /// The tunnel counts as a request in flight for as long as it is open.
    pub(super) in_flight: InFlight,
    pub(super) active: ActiveGuard,
}

impl Tunnel {
    /// Copies bytes both ways. A half-close by one side is passed on, and the other side may go on
    /// sending. `client` must touch the idle timer whenever it reads or writes.
    pub async fn run(self, mut client: impl AsyncRead + AsyncWrite + Unpin) {
        let Self { mut server, early_data, idle_timeout, in_flight: _in_flight, active } = self;
        let copy = async {
            client.write_all(&early_data).await?;
            drop(early_data);
            copy_bidirectional(&mut client, &mut server).await
        };
        active.timer().set_timeout(Some(idle_timeout));
        tokio::select! {
            biased;
            _ = copy => {}
            () = poll_fn(|context| active.timer().poll_timeout(context)) => {}
        }
    }
}

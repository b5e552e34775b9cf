//! One client's datagrams, and the replies to them. They stay with one server until they fall silent.

use std::{
    cell::{Cell, RefCell},
    future::pending,
    io,
    pin::pin,
    rc::{Rc, Weak},
    time::Duration,
};

use bytes::Bytes;
use http::StatusCode;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    ConnectRetry,
    udp::{Datagram, LARGEST_DATAGRAM, Relay, Table},
};
use crate::{
    config::Transport,
    net::{
        proxy_protocol::{self, AddrPair},
        udp::{self, UdpConnection},
    },
    proxy::telemetry::recorder::{RequestRecorder, ResponseRecorder},
    upstream::InFlight,
};

/// How long replies are still passed on once the listener has gone, as at an upgrade.
const LAST_REPLIES: Duration = Duration::from_secs(2);
/// A datagram of up to this size is kept, to go to another server if this one refuses it.
const LARGEST_KEPT: usize = 4096;

thread_local! {
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; LARGEST_DATAGRAM].into());
}

pub(super) struct Flow {
    pub relay: Rc<Relay>,
    pub table: Weak<Table>,
    pub ends: AddrPair,
    pub inbox: mpsc::Receiver<Datagram>,
    pub last_activity: Rc<Cell<Instant>>,
}

/// Why a flow needs another server.
enum FailoverReason {
    Refused(io::Error),
    /// The server has failed, left or moved.
    Gone,
}

impl Flow {
    pub async fn serve(mut self) {
        let relay = self.relay.clone();
        let (worker, client) = (&relay.worker, self.ends.client.ip().to_canonical());
        let recorder = RequestRecorder::of_stream(worker, client, "UDP");
        let mut search = ConnectRetry {
            worker,
            pool: &relay.stream.pool,
            client,
            recorder: &recorder,
            tried: Vec::new(),
        };
        let (mut receipt, mut unsent) = (None, None);
        loop {
            let opened = search.find(async |pool, backend| {
                backend.connect_udp(pool.forwarding().timeouts.connect).await
            });
            let (link, mut hold) = match Box::pin(opened).await {
                Ok(found) => found,
                Err(refusal) if receipt.is_none() => break search.refuse(refusal),
                Err(_) => break,
            };
            let receipt = receipt.get_or_insert_with(|| {
                recorder.answered(StatusCode::OK, Ok(hold.backend()), Instant::now())
            });
            let carried = self.carry(&link, &mut hold, receipt, &mut unsent, &mut search.tried);
            match worker.close_idle_signal.run_until_cancelled(carried).await.flatten() {
                Some(FailoverReason::Refused(error)) => _ = search.give_up_on(&mut hold, &error),
                Some(FailoverReason::Gone) => {}
                None => break,
            }
        }
        self.inbox.close();
        if let Some(table) = self.table.upgrade() {
            let mut flows = table.borrow_mut();
            // Unless the client has a new one by now.
            if flows.peek(&self.ends).is_some_and(|flow| flow.inbox.is_closed()) {
                flows.pop(&self.ends);
            }
        }
    }

    /// `None` when the flow is over. `latest` is sent first, and is what the next server is to get.
    async fn carry(
        &mut self,
        link: &UdpConnection,
        hold: &mut InFlight,
        receipt: &mut ResponseRecorder,
        latest: &mut Option<Bytes>,
        tried: &mut Vec<u64>,
    ) -> Option<FailoverReason> {
        let Self { relay, ends, last_activity, .. } = self;
        let (backend, counters) = (hold.backend().clone(), &relay.worker.counters);
        let (header, was_usable) = (
            proxy_protocol::write(backend.send_proxy(), Transport::Udp, Some(*ends)),
            backend.is_usable(),
        );
        let (mut idle_timeout, mut is_listening) = (relay.stream.idle_timeout(), true);
        let (mut began, mut is_due) = (Some(Instant::now()), latest.is_some());
        let mut timer = pin!(sleep_until(last_activity.get() + idle_timeout));
        loop {
            if let Some(bytes) = latest.as_ref().filter(|_| std::mem::take(&mut is_due)) {
                let sent = if header.is_empty() {
                    link.send(bytes)
                } else {
                    link.send(&[&header[..], bytes].concat())
                };
                match sent {
                    Err(error) if is_refusal(&error) => {
                        return Some(FailoverReason::Refused(error));
                    }
                    Err(_) => counters.dropped_datagrams.increment(),
                    Ok(()) => {}
                }
                latest.take_if(|bytes| bytes.len() > LARGEST_KEPT);
            }
            let pass_back = |socket: &_| {
                BUFFER.with_borrow_mut(|buffer| {
                    let length = udp::receive(socket, buffer)?;
                    Ok(relay.port.reply(&buffer[..length], *ends).ok().map(|()| length))
                })
            };
            let next =
                async { if is_listening { self.inbox.recv().await } else { pending().await } };
            tokio::select! {
                heard = link.when_readable(pass_back) => match heard {
                    Ok(passed) => {
                        last_activity.set(Instant::now());
                        passed.map_or_else(|| counters.dropped_datagrams.increment(), |length| {
                            counters.bytes_sent.add(length);
                            receipt.sent(length);
                        });
                        *latest = None;
                        if let Some(began) = began.take() {
                            tried.clear();
                            hold.answered(StatusCode::OK, last_activity.get() - began, last_activity.get());
                            hold.succeeded();
                        }
                    }
                    Err(error) if is_refusal(&error) => return Some(FailoverReason::Refused(error)),
                    // Such as word that a datagram was too large for the way.
                    Err(_) => counters.dropped_datagrams.increment(),
                },
                datagram = next => match datagram {
                    Some(datagram) => {
                        last_activity.set(Instant::now());
                        (*latest, is_due) = (Some(datagram.bytes.clone()), true);
                        let is_out = was_usable && !backend.is_usable() && !backend.is_draining();
                        if is_out || !backend.resolves_to(link.address) {
                            return Some(FailoverReason::Gone);
                        }
                    }
                    None if self.table.strong_count() > 0 => return None,
                    None => {
                        (idle_timeout, is_listening) = (idle_timeout.min(LAST_REPLIES), false);
                        timer.as_mut().reset(last_activity.get() + idle_timeout);
                    }
                },
                () = timer.as_mut() => {
                    let until = last_activity.get() + idle_timeout;
                    if !is_listening || until <= Instant::now() {
                        return None;
                    }
                    timer.as_mut().reset(until);
                }
            }
        }
    }
}

fn is_refusal(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable)
}

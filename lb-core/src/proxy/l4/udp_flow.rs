//! A UDP flow: one client's datagrams and the replies to them. A flow stays with one server until it
//! has been idle for the stream's timeout.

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
use lru::LruCache;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{L4Server, connect_retry::ConnectRetry, udp_socket::ListenerSocket};
use crate::{
    config::{Stream, Transport},
    net::{
        descriptors::BUDGET,
        proxy_protocol::{self, AddrPair},
        udp::{self, UdpConnection},
    },
    proxy::telemetry::{RequestRecorder, ResponseRecorder},
    upstream::InFlight,
};

pub(super) const MAX_DATAGRAM_BYTES: usize = 65_535;
/// How long replies are still passed on after the listener has closed, as at an upgrade.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// A datagram of up to this size is kept, so that it can go to another server if this one refuses it.
const MAX_RESEND_BYTES: usize = 4096;

thread_local! {
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; MAX_DATAGRAM_BYTES].into());
}

/// What the flows of one listener share.
pub(super) struct UdpListener {
    pub server: Rc<L4Server>,
    pub socket: ListenerSocket,
    pub stream: Stream,
}

/// Removing a flow from the table ends it.
pub(super) type FlowTable = RefCell<LruCache<AddrPair, FlowHandle>>;

pub(super) struct FlowHandle {
    pub inbox: mpsc::Sender<Datagram>,
    pub last_activity: Rc<Cell<Instant>>,
}

/// A client's datagram. It counts towards the listener's queued bytes until it is dropped.
pub(super) struct Datagram {
    bytes: Bytes,
    queued_bytes: Rc<Cell<usize>>,
}

impl Datagram {
    pub fn new(bytes: &[u8], queued_bytes: &Rc<Cell<usize>>) -> Self {
        queued_bytes.update(|queued| queued + bytes.len());
        Self { bytes: Bytes::copy_from_slice(bytes), queued_bytes: queued_bytes.clone() }
    }
}

impl Drop for Datagram {
    fn drop(&mut self) {
        self.queued_bytes.update(|queued| queued - self.bytes.len());
    }
}

pub(super) struct Flow {
    pub listener: Rc<UdpListener>,
    /// The table is gone once the listener has closed.
    pub table: Weak<FlowTable>,
    pub addresses: AddrPair,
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
        let listener = self.listener.clone();
        let (server, client) = (&listener.server, self.addresses.client.ip().to_canonical());
        let recorder = RequestRecorder::for_stream(&server.telemetry, client, "UDP");
        let mut retry = ConnectRetry::new(server, &listener.stream.pool, client, &recorder);
        let (mut response, mut unanswered) = (None, None);
        loop {
            let connected = retry.connect(async |pool, backend| {
                let timeout = pool.forwarding().timeouts.connect;
                let descriptor =
                    BUDGET.for_server(&pool.counters().descriptors, 0, timeout).await?;
                Ok((backend.connect_udp(timeout).await?, descriptor))
            });
            let ((connection, _descriptor), mut in_flight) = match Box::pin(connected).await {
                Ok(connected) => connected,
                Err(error) if response.is_none() => break retry.record_rejection(error),
                Err(_) => break,
            };
            let response = response.get_or_insert_with(|| {
                recorder.server_response(StatusCode::OK, in_flight.backend(), Instant::now())
            });
            let relay = self.relay(
                &connection,
                &mut in_flight,
                response,
                &mut unanswered,
                &mut retry.tried,
            );
            match relay.await {
                Some(FailoverReason::Refused(error)) => {
                    _ = retry.record_failure(&mut in_flight, &error)
                }
                Some(FailoverReason::Gone) => {}
                None => break,
            }
        }
        self.inbox.close();
        if let Some(table) = self.table.upgrade() {
            let mut flows = table.borrow_mut();
            // By now the entry may belong to a new flow of the same client, which must stay.
            if flows.peek(&self.addresses).is_some_and(|flow| flow.inbox.is_closed()) {
                flows.pop(&self.addresses);
            }
        }
    }

    /// Relays datagrams both ways. Returns `None` when the flow is over.
    ///
    /// `unanswered` is the client's latest datagram that has had no reply. It is sent first, and is
    /// left in place for the next server if this one fails.
    async fn relay(
        &mut self,
        connection: &UdpConnection,
        in_flight: &mut InFlight,
        recorder: &mut ResponseRecorder,
        unanswered: &mut Option<Bytes>,
        tried: &mut Vec<u64>,
    ) -> Option<FailoverReason> {
        let Self { listener, addresses, last_activity, .. } = self;
        let (backend, counters) =
            (in_flight.backend().clone(), &listener.server.telemetry.counters);
        let (header, was_usable) = (
            proxy_protocol::write(backend.send_proxy(), Transport::Udp, Some(*addresses)),
            backend.is_usable(),
        );
        let (mut idle_timeout, mut is_listening) = (listener.stream.idle_timeout(), true);
        let (mut began, mut must_send) = (Some(Instant::now()), unanswered.is_some());
        // At a shutdown, the flow waits only for the replies that it is still owed.
        let mut closing = pin!(listener.server.shutdown.closing.cancelled());
        let mut replies_owed = 0_u32;
        let mut timer = pin!(sleep_until(last_activity.get() + idle_timeout));
        loop {
            if let Some(bytes) = unanswered.as_ref().filter(|_| std::mem::take(&mut must_send)) {
                let sent = if header.is_empty() {
                    connection.send(bytes)
                } else {
                    connection.send(&[&header[..], bytes].concat())
                };
                match sent {
                    Err(error) if is_refusal(&error) => {
                        return Some(FailoverReason::Refused(error));
                    }
                    Err(_) => counters.dropped_datagrams.increment(),
                    Ok(()) => replies_owed = replies_owed.saturating_add(1),
                }
                unanswered.take_if(|bytes| bytes.len() > MAX_RESEND_BYTES);
            }
            let send_to_client = |socket: &_| {
                BUFFER.with_borrow_mut(|buffer| {
                    let length = udp::receive(socket, buffer)?;
                    Ok(listener.socket.send_to(&buffer[..length], *addresses).ok().map(|()| length))
                })
            };
            let next =
                async { if is_listening { self.inbox.recv().await } else { pending().await } };
            tokio::select! {
                received = connection.when_readable(send_to_client) => match received {
                    Ok(passed) => {
                        last_activity.set(Instant::now());
                        passed.map_or_else(|| counters.dropped_datagrams.increment(), |length| {
                            counters.bytes_sent.add(length);
                            recorder.sent(length);
                        });
                        (*unanswered, replies_owed) = (None, replies_owed.saturating_sub(1));
                        if let Some(began) = began.take() {
                            tried.clear();
                            in_flight.answered(StatusCode::OK, last_activity.get() - began, last_activity.get());
                            in_flight.succeeded();
                        }
                    }
                    Err(error) if is_refusal(&error) => return Some(FailoverReason::Refused(error)),
                    // For example, an ICMP error that a datagram was too large for the path.
                    Err(_) => counters.dropped_datagrams.increment(),
                },
                datagram = next => match datagram {
                    Some(datagram) => {
                        last_activity.set(Instant::now());
                        (*unanswered, must_send) = (Some(datagram.bytes.clone()), true);
                        let has_failed = was_usable && !backend.is_usable() && !backend.is_draining();
                        if has_failed || !backend.resolves_to(connection.address) {
                            return Some(FailoverReason::Gone);
                        }
                    }
                    None if self.table.strong_count() > 0 => return None,
                    None => {
                        (idle_timeout, is_listening) = (idle_timeout.min(DRAIN_TIMEOUT), false);
                        timer.as_mut().reset(last_activity.get() + idle_timeout);
                    }
                },
                () = closing.as_mut(), if !is_listening && replies_owed == 0 => return None,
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

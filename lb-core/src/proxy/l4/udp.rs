//! A UDP listener, and its table of flows. One worker has all of them, so a flow is never split.

use std::{
    cell::{Cell, RefCell},
    io,
    os::fd::OwnedFd,
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use lru::LruCache;
use tokio::{sync::mpsc, task::spawn_local, time::Instant};

pub(crate) use super::udp_socket::prepare;
use super::{udp_flow::Flow, udp_socket::Port};
use crate::{
    config::Stream,
    model::Count,
    net::proxy_protocol::AddrPair,
    proxy::runtime::{admission::Permit, worker::Worker},
};

pub(super) const LARGEST_DATAGRAM: usize = 65_535;
/// The bytes that may be on their way from the listener to its flows' tasks.
const MOST_WAITING: usize = 16 * 1024 * 1024;
/// More than the listener reads before the flows get their turn.
const WAITING_PER_FLOW: usize = 256;
/// In a full table, a flow that has been quiet for this long makes room for a new one.
const SPARE_AFTER: Duration = Duration::from_secs(2);

/// What a listener's flows share.
pub(super) struct Relay {
    pub worker: Rc<Worker>,
    pub port: Port,
    pub stream: Stream,
    waiting: Rc<Cell<usize>>,
}

/// A flow ends when it is taken out.
pub(super) type Table = RefCell<LruCache<AddrPair, Handle>>;

pub(super) struct Handle {
    pub inbox: mpsc::Sender<Datagram>,
    last_activity: Rc<Cell<Instant>>,
}

/// Counts among the bytes that are waiting, until dropped.
pub(super) struct Datagram {
    pub bytes: Bytes,
    waiting: Rc<Cell<usize>>,
}

impl Drop for Datagram {
    fn drop(&mut self) {
        self.waiting.update(|bytes| bytes - self.bytes.len());
    }
}

/// Returns only if it cannot start.
pub(crate) async fn listen(worker: Rc<Worker>, socket: OwnedFd, stream: Stream) -> io::Result<()> {
    // Each flow has a socket.
    let descriptors = crate::net::descriptor_limit();
    let most = stream.max_flows.map_or((descriptors / 20).min(32_768) as u32, Count::get) as usize;
    let relay = Rc::new(Relay { worker, port: Port::new(socket)?, stream, waiting: Rc::default() });
    let (table, mut buffer) =
        (Rc::new(RefCell::new(LruCache::unbounded())), vec![0; LARGEST_DATAGRAM]);
    loop {
        let Ok((length, ends)) = relay.port.receive(&mut buffer).await else { continue };
        relay.worker.counters.bytes_received.add(length);
        if relay.pass_on(&table, most, ends, &buffer[..length]).is_none() {
            relay.worker.counters.dropped_datagrams.increment();
        }
    }
}

impl Relay {
    fn pass_on(
        self: &Rc<Self>,
        table: &Rc<Table>,
        most: usize,
        ends: AddrPair,
        bytes: &[u8],
    ) -> Option<()> {
        let mut flows = table.borrow_mut();
        if self.waiting.get() + bytes.len() > MOST_WAITING {
            return None;
        }
        if flows.peek(&ends).is_none_or(|flow| flow.inbox.is_closed()) {
            flows.pop(&ends);
            if flows.len() >= most {
                let (&oldest, flow) = flows.peek_lru()?;
                if flow.last_activity.get().elapsed() < SPARE_AFTER {
                    // Its server may be the one who is talking. The next newcomer tries another.
                    flows.promote(&oldest);
                    return None;
                }
                flows.pop(&oldest);
            }
            let (sender, inbox) = mpsc::channel(WAITING_PER_FLOW);
            let last_activity = Rc::new(Cell::new(Instant::now()));
            flows.put(ends, Handle { inbox: sender, last_activity: last_activity.clone() });
            let flow = Flow {
                relay: self.clone(),
                table: Rc::downgrade(table),
                ends,
                inbox,
                last_activity,
            };
            let (open, counted) = (
                self.worker.connections.token(),
                Permit::take(&self.worker.shared.flows, u32::MAX),
            );
            spawn_local(async move { (flow.serve().await, open, counted) });
        }
        self.waiting.update(|waiting| waiting + bytes.len());
        let datagram =
            Datagram { bytes: Bytes::copy_from_slice(bytes), waiting: self.waiting.clone() };
        flows.get(&ends)?.inbox.try_send(datagram).ok()
    }
}

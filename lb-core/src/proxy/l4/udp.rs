//! A UDP listener and its table of flows. One worker owns the table, so a flow is never split.

use std::{
    cell::{Cell, RefCell},
    io,
    os::fd::OwnedFd,
    rc::Rc,
    time::Duration,
};

use lru::LruCache;
use tokio::{sync::mpsc, task::spawn_local, time::Instant};

use super::{
    L4Server,
    udp_flow::{Datagram, Flow, FlowHandle, FlowTable, MAX_DATAGRAM_BYTES, UdpListener},
    udp_socket::ListenerSocket,
};
use crate::{config::Stream, metrics::Limit, model::Count, net::proxy_protocol::AddrPair};

/// The most bytes that may be queued between the listener and all its flows.
const MAX_QUEUED_BYTES: usize = 16 * 1024 * 1024;
/// This is more datagrams than the listener reads before it yields to the flows.
const MAX_QUEUED_PER_FLOW: usize = 256;
/// If the table is full, a flow that has been idle for this long is evicted for a new one.
const EVICT_AFTER: Duration = Duration::from_secs(2);

/// Returns only if the listener cannot start.
pub(in crate::proxy) async fn listen(
    server: Rc<L4Server>,
    socket: OwnedFd,
    stream: Stream,
) -> io::Result<()> {
    // Each flow needs a socket of its own.
    let default_max = (crate::net::descriptor_limit() / 20).min(32_768) as u32;
    let dispatcher = Dispatcher {
        max_flows: stream.max_flows.map_or(default_max, Count::get) as usize,
        listener: Rc::new(UdpListener { server, socket: ListenerSocket::new(socket)?, stream }),
        table: Rc::new(RefCell::new(LruCache::unbounded())),
        queued_bytes: Rc::default(),
    };
    let (listener, mut buffer) = (&dispatcher.listener, vec![0; MAX_DATAGRAM_BYTES]);
    let counters = &listener.server.telemetry.counters;
    loop {
        let Ok((length, addresses)) = listener.socket.receive(&mut buffer).await else { continue };
        counters.bytes_received.add(length);
        if dispatcher.dispatch(addresses, &buffer[..length]).is_none() {
            counters.dropped_datagrams.increment();
        }
    }
}

struct Dispatcher {
    listener: Rc<UdpListener>,
    table: Rc<FlowTable>,
    max_flows: usize,
    queued_bytes: Rc<Cell<usize>>,
}

impl Dispatcher {
    /// Queues the datagram for its flow, and starts that flow if it is new. Returns `None` if the
    /// datagram is dropped.
    fn dispatch(&self, addresses: AddrPair, bytes: &[u8]) -> Option<()> {
        let mut flows = self.table.borrow_mut();
        if self.queued_bytes.get() + bytes.len() > MAX_QUEUED_BYTES {
            return None;
        }
        if flows.peek(&addresses).is_none_or(|flow| flow.inbox.is_closed()) {
            flows.pop(&addresses);
            if flows.len() >= self.max_flows {
                let (&oldest, flow) = flows.peek_lru()?;
                if flow.last_activity.get().elapsed() < EVICT_AFTER {
                    // The flow's server may still be sending. The next new client checks another flow.
                    flows.promote(&oldest);
                    Limit::UdpFlows.reached();
                    return None;
                }
                flows.pop(&oldest);
            }
            flows.put(addresses, self.spawn_flow(addresses));
        }
        flows.get(&addresses)?.inbox.try_send(Datagram::new(bytes, &self.queued_bytes)).ok()
    }

    fn spawn_flow(&self, addresses: AddrPair) -> FlowHandle {
        let (sender, inbox) = mpsc::channel(MAX_QUEUED_PER_FLOW);
        let last_activity = Rc::new(Cell::new(Instant::now()));
        let handle = FlowHandle { inbox: sender, last_activity: last_activity.clone() };
        let (listener, table) = (self.listener.clone(), Rc::downgrade(&self.table));
        let server = &self.listener.server;
        let (open, counted) =
            (server.shutdown.connections.token(), server.flows.try_acquire(u32::MAX));
        let flow = Flow { listener, table, addresses, inbox, last_activity };
        spawn_local(async move { (flow.serve().await, open, counted) });
        handle
    }
}

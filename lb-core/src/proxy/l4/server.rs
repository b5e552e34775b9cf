//! What the TCP connections and UDP flows of one worker share.

use std::{rc::Rc, sync::Arc};

use arc_swap::ArcSwap;

use crate::{
    metrics::Gauge,
    proxy::{connector::Connector, shutdown::Shutdown, telemetry::Telemetry},
    upstream::Snapshot,
};

pub(in crate::proxy) struct L4Server {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub connector: Rc<Connector>,
    pub telemetry: Rc<Telemetry>,
    pub shutdown: Rc<Shutdown>,
    /// Counts the UDP flows of all workers.
    pub flows: Gauge,
}

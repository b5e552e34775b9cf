//! The part of a server that proxy workers touch. It is all atomics, so they never wait.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
};

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;

use crate::model::{Count, ServerId, ServerUrl};

/// One server at one address. It outlives snapshots, and is replaced when the address changes.
#[derive(Debug)]
pub struct Backend {
    key: u64,
    id: ServerId,
    url: ServerUrl,
    /// The registry's verdict: the server is `healthy`.
    admitted: AtomicBool,
    /// A worker's verdict, which acts before the registry has heard of it.
    tripped: AtomicBool,
    trip_reason: ArcSwapOption<String>,
    on_trip: Notify,
    in_flight: AtomicU32,
    requests: AtomicU64,
    failures: AtomicU64,
}

impl Backend {
    pub(crate) fn new(id: ServerId, url: ServerUrl) -> Arc<Self> {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            key: NEXT_KEY.fetch_add(1, Relaxed),
            id,
            url,
            admitted: AtomicBool::new(false),
            tripped: AtomicBool::new(false),
            trip_reason: ArcSwapOption::empty(),
            on_trip: Notify::new(),
            in_flight: AtomicU32::new(0),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        })
    }

    /// Unique in this process, so a connection filed under it never reaches another address.
    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn id(&self) -> &ServerId {
        &self.id
    }

    pub fn url(&self) -> &ServerUrl {
        &self.url
    }

    pub fn is_usable(&self) -> bool {
        self.admitted.load(SeqCst) && !self.tripped.load(SeqCst)
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    /// Takes the server out of rotation at once, because a request could not connect to it.
    pub fn trip(&self, reason: String) {
        self.trip_reason.store(Some(Arc::new(reason)));
        self.tripped.store(true, SeqCst);
        self.on_trip.notify_waiters();
    }

    /// Waits until the server is tripped, and gives the reason.
    pub async fn tripped(&self) -> String {
        loop {
            let notified = self.on_trip.notified();
            if self.tripped.load(SeqCst) {
                return self.trip_reason.load().as_deref().cloned().unwrap_or_default();
            }
            notified.await;
        }
    }

    pub(super) fn set_admitted(&self, admitted: bool) {
        if admitted && !self.admitted.load(SeqCst) {
            self.tripped.store(false, SeqCst);
        }
        self.admitted.store(admitted, SeqCst);
    }
}

/// Counts one request against a server until dropped, however the request ends.
#[derive(Debug)]
pub struct InFlight(Arc<Backend>);

impl InFlight {
    /// Starts a request, unless the server already has `limit` of them.
    pub(super) fn start(backend: &Arc<Backend>, limit: Option<Count>) -> Option<Self> {
        let limit = limit.map_or(u32::MAX, Count::get);
        backend.in_flight.fetch_update(Relaxed, Relaxed, |n| (n < limit).then(|| n + 1)).ok()?;
        backend.requests.fetch_add(1, Relaxed);
        Some(Self(backend.clone()))
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.0
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

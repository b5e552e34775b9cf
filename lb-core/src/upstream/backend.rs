//! The state of one server that requests read and update. None of it takes a lock.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use http::{HeaderValue, uri};
use tokio::{sync::Notify, time::Instant};

use super::{
    AddressPolicy, PoolShared, breaker::Breaker, evidence::Evidence, probe_log::ProbeLog,
    quota::QuotaCounter, slow_start::SlowStart, stall_clock::StallClock,
};
use crate::{
    balance::Load,
    config::{AddressDenied, ClientTls, HostHeader, Protocol, ProxyProtocol},
    metrics::{Histogram, HistogramSnapshot, HistogramTotals},
    model::{BreakerState, ProbeRun, Scheme, ServerId, ServerUrl, Source},
    net::error,
};

/// One server at one URL in one pool. A `Backend` outlives snapshots, and is replaced only when
/// the server moves to another URL or pool.
#[derive(Debug)]
pub struct Backend {
    key: u64,
    id: ServerId,
    url: ServerUrl,
    /// The addresses of the URL's host. `None` until the first DNS look-up ends, and empty if the
    /// name was not found.
    addresses: ArcSwapOption<Vec<SocketAddr>>,
    address_policy: Arc<AddressPolicy>,
    is_from_config: AtomicBool,
    /// The registry considers the server `healthy`.
    is_healthy: AtomicBool,
    /// A reload has removed the server, but requests that read the previous snapshot may still use it.
    pub(crate) is_lingering: AtomicBool,
    /// `when_exhausted: any` may use the server, because it is healthy or is still being probed.
    is_last_resort: AtomicBool,
    /// The server is pending, healthy or unhealthy: only its health can keep requests from it.
    is_enabled: AtomicBool,
    /// The server gets no new requests, but keeps its UDP flows.
    is_draining: AtomicBool,
    /// A worker could not connect. This takes effect for all workers before the registry knows.
    is_unreachable: AtomicBool,
    unreachable_reason: ArcSwapOption<String>,
    /// Signals that the server has become unreachable, or has new addresses.
    changed: Notify,
    pub(crate) pool_shared: Arc<PoolShared>,
    pub(super) breaker: Breaker,
    pub(crate) slow_start: SlowStart,
    pub(super) load: Load,
    pub(crate) quota: QuotaCounter,
    /// Identifies the server in sticky cookies. Set only if its pool uses them.
    pub(super) server_tag: OnceLock<u64>,
    pub(super) requests: AtomicU64,
    pub(super) failures: AtomicU64,
    /// Allocated at the first response, so that idle servers stay small.
    pub(super) histogram: OnceLock<Box<Histogram>>,
    pub(crate) probe_log: ProbeLog,
    pub(crate) evidence: Evidence,
}

impl Backend {
    pub(crate) fn new(
        id: ServerId,
        url: ServerUrl,
        pool_shared: Arc<PoolShared>,
        address_policy: Arc<AddressPolicy>,
    ) -> Arc<Self> {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            key: NEXT_KEY.fetch_add(1, Relaxed),
            addresses: ArcSwapOption::from_pointee(url.socket_addr().map(|address| vec![address])),
            id,
            url,
            address_policy,
            is_from_config: AtomicBool::new(false),
            is_lingering: AtomicBool::new(false),
            is_healthy: AtomicBool::new(false),
            is_last_resort: AtomicBool::new(false),
            is_enabled: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
            is_unreachable: AtomicBool::new(false),
            unreachable_reason: ArcSwapOption::empty(),
            changed: Notify::new(),
            pool_shared,
            breaker: Breaker::default(),
            slow_start: SlowStart::default(),
            load: Load::default(),
            quota: QuotaCounter::default(),
            server_tag: OnceLock::new(),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            histogram: OnceLock::new(),
            probe_log: ProbeLog::default(),
            evidence: Evidence::default(),
        })
    }

    /// A number that is unique in this process, so a connection that is pooled under it never
    /// reaches another server.
    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn id(&self) -> &ServerId {
        &self.id
    }

    pub fn url(&self) -> &ServerUrl {
        &self.url
    }

    pub fn protocol(&self) -> Protocol {
        self.pool_shared.forwarding.load().protocol
    }

    pub fn http_scheme(&self) -> uri::Scheme {
        if self.url.scheme() == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP }
    }

    pub fn send_proxy(&self) -> ProxyProtocol {
        self.pool_shared.forwarding.load().send_proxy
    }

    /// The TLS settings of the server's pool, if the pool has its own.
    pub fn tls(&self) -> Option<Arc<ClientTls>> {
        self.pool_shared.tls.load_full()
    }

    /// The `Host` header for a request that does not come from a client, such as a probe.
    pub fn host_header(&self) -> HeaderValue {
        match &self.pool_shared.forwarding.load().host_header {
            HostHeader::Fixed(host) => host.clone(),
            _ => self.own_host(),
        }
    }

    /// The server's own host and port, as a `Host` header.
    pub fn own_host(&self) -> HeaderValue {
        // An authority is always a valid value.
        self.url.authority().parse().unwrap_or(HeaderValue::from_static(""))
    }

    pub fn is_usable(&self) -> bool {
        (self.is_healthy.load(SeqCst) || self.is_lingering.load(SeqCst))
            && !self.is_unreachable.load(SeqCst)
    }

    /// Whether the server is out of rotation only because it has timed out. Such a server gets the
    /// requests that no healthy server can take.
    pub fn is_slow(&self) -> bool {
        self.evidence.has_only_timed_out() && self.is_enabled.load(SeqCst) && !self.is_usable()
    }

    pub(crate) fn set_enabled(&self, is_enabled: bool) {
        self.is_enabled.store(is_enabled, SeqCst);
    }

    pub(crate) fn record_timeout(&self) {
        self.pool_shared.has_seen_timeout.store(true, SeqCst);
        self.evidence.record_timeout();
    }

    pub(crate) fn stall_clock(&self) -> &StallClock {
        &self.pool_shared.stall_clock
    }

    /// How much of the time since `start` the balancer itself was stalled, for example by SIGSTOP.
    pub(crate) fn stalled_since(&self, start: Instant) -> Duration {
        self.stall_clock().stalled_between(start, Instant::now())
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.is_healthy.load(SeqCst)
    }

    pub(crate) fn is_last_resort(&self) -> bool {
        self.is_last_resort.load(SeqCst)
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(SeqCst)
    }

    pub(crate) fn set_draining(&self, is_draining: bool) {
        self.is_draining.store(is_draining, SeqCst);
    }

    pub fn breaker_state(&self) -> BreakerState {
        self.breaker.state()
    }

    pub fn in_flight(&self) -> u32 {
        self.load.in_flight()
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// The server's responses so far, each timed from the last byte of its request.
    pub fn histogram(&self) -> HistogramSnapshot {
        self.histogram.get().map(|histogram| histogram.snapshot()).unwrap_or_default()
    }

    /// Like [`Self::histogram`], in counts that never wrap. `None` until the first response.
    pub fn totals(&self) -> Option<HistogramTotals> {
        self.histogram.get().map(|histogram| histogram.totals())
    }

    /// The latest probe results, newest first.
    pub fn probes(&self) -> Vec<ProbeRun> {
        self.probe_log.runs()
    }

    /// The server's addresses. Waits for the first DNS look-up, but never for a later one.
    pub async fn addresses(&self) -> Arc<Vec<SocketAddr>> {
        self.wait_for(|| self.addresses.load_full()).await
    }

    /// False until the first DNS look-up of the server's host name has ended.
    pub(crate) fn is_resolved(&self) -> bool {
        self.addresses.load().is_some()
    }

    pub(crate) fn set_source(&self, source: Source) {
        self.is_from_config.store(source == Source::Config, Relaxed);
    }

    /// Whether the address policy allows a connection to this server at `address`.
    pub fn check_address(&self, address: SocketAddr) -> Result<(), AddressDenied> {
        let source =
            if self.is_from_config.load(Relaxed) { Source::Config } else { Source::Registered };
        self.address_policy.check(address, source)
    }

    /// Takes the server out of rotation if a new policy denies all its addresses. Without this,
    /// requests would go on using its pooled connections.
    pub(crate) fn enforce_address_policy(&self) {
        let known = self.addresses.load_full().unwrap_or_default();
        let results = known.iter().map(|&address| self.check_address(address));
        if let Some(Err(denied)) = results.reduce(Result::or) {
            self.mark_unreachable(denied.to_string());
        }
    }

    /// False once the host name no longer resolves to `address`.
    pub fn resolves_to(&self, address: SocketAddr) -> bool {
        self.url.socket_addr().is_some()
            || self.addresses.load().as_ref().is_some_and(|known| known.contains(&address))
    }

    /// Whether a pooled connection to `address` may carry another request.
    pub fn can_reuse(&self, address: SocketAddr) -> bool {
        // A denied server is also marked unreachable, but `when_exhausted: any` ignores that mark.
        self.resolves_to(address) && (self.is_usable() || self.check_address(address).is_ok())
    }

    /// Stores the result of a DNS look-up, and returns whether it has a new address. An empty
    /// result keeps the previous addresses, so that a DNS outage takes no server down.
    pub fn set_addresses(&self, found: Vec<SocketAddr>) -> bool {
        let has_new_address = found.iter().any(|&address| !self.resolves_to(address));
        if !found.is_empty() || self.addresses.load().is_none() {
            self.addresses.store(Some(Arc::new(found)));
            self.changed.notify_waiters();
        }
        has_new_address
    }

    /// Takes the server out of rotation at once, because a request could not connect to it.
    pub fn mark_unreachable(&self, reason: String) {
        self.evidence.record_failure();
        self.take_out(reason);
    }

    /// Like [`Self::mark_unreachable`], but a server that only timed out counts as slow.
    pub(crate) fn mark_connect_failed(&self, cause: &io::Error) {
        match cause.kind() {
            io::ErrorKind::TimedOut => self.record_timeout(),
            _ => self.evidence.record_failure(),
        }
        self.take_out(error::describe(cause));
    }

    fn take_out(&self, reason: String) {
        self.unreachable_reason.store(Some(Arc::new(reason)));
        self.is_unreachable.store(true, SeqCst);
        self.changed.notify_waiters();
    }

    /// Waits until the server is marked unreachable, and returns the reason.
    pub async fn wait_unreachable(&self) -> String {
        let reason = || self.unreachable_reason.load().as_deref().cloned();
        self.wait_for(|| self.is_unreachable.load(SeqCst).then(reason)?).await
    }

    async fn wait_for<T>(&self, known: impl Fn() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = known() {
                return value;
            }
            changed.await;
        }
    }

    /// Puts the server into rotation with a closed breaker, unless it is in rotation already.
    pub(crate) fn enter_rotation(&self, now: Instant) {
        if !self.is_healthy.load(SeqCst) {
            self.is_unreachable.store(false, SeqCst);
            self.breaker.reset();
            self.slow_start
                .start(self.pool_shared.millis(now), self.pool_shared.slow_start_duration(now));
            self.is_last_resort.store(true, SeqCst);
            self.is_healthy.store(true, SeqCst);
        }
    }

    pub(crate) fn leave_rotation(&self, is_last_resort: bool) {
        self.is_healthy.store(false, SeqCst);
        self.is_last_resort.store(is_last_resort, SeqCst);
    }

    /// Ends all use of the backend, because its server has been removed or has moved.
    pub(crate) fn retire(&self) {
        self.set_enabled(false);
        self.set_draining(false);
        self.leave_rotation(false);
    }

    pub(crate) fn end_slow_start_if_due(&self, now: Instant) {
        self.slow_start.end_if_due(self.pool_shared.millis(now));
    }
}

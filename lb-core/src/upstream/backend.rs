//! The part of a server that proxy workers touch. They never wait for it.

use std::{
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
    },
};

use arc_swap::ArcSwapOption;
use http::{HeaderValue, uri};
use tokio::{sync::Notify, time::Instant};

use super::{
    Commons, Gate, breaker::Breaker, probe_log::ProbeLog, quota::Allowance, slow_start::Ramp,
};
use crate::{
    balance::Load,
    config::{AddressDenied, ClientTls, HostHeader, Protocol, ProxyProtocol},
    metrics::{Meter, Reading, Totals},
    model::{BreakerState, ProbeRun, Scheme, ServerId, ServerUrl, Source},
};

/// One server at one URL in one pool. It outlives snapshots, and is replaced when it moves.
#[derive(Debug)]
pub struct Backend {
    key: u64,
    id: ServerId,
    url: ServerUrl,
    /// What the URL's host stands for. Empty if a name was not found, and unset until it is known.
    addresses: ArcSwapOption<Vec<SocketAddr>>,
    gate: Arc<Gate>,
    is_declared: AtomicBool,
    /// The registry's verdict: the server is `healthy`.
    admitted: AtomicBool,
    /// A reload may have withdrawn it, but requests that go by the last snapshot can still have it.
    pub(crate) lingers: AtomicBool,
    /// It is still probed, so it is one to try when no server is healthy.
    enabled: AtomicBool,
    /// It gets nothing new, but keeps the UDP flows that it has.
    is_draining: AtomicBool,
    /// A worker's verdict, which acts before the registry has heard of it.
    tripped: AtomicBool,
    trip_reason: ArcSwapOption<String>,
    /// Announces a trip or new addresses.
    news: Notify,
    pub(crate) commons: Arc<Commons>,
    pub(crate) breaker: Breaker,
    pub(crate) ramp: Ramp,
    pub(crate) load: Load,
    pub(crate) allowance: Allowance,
    /// What sticky cookies know it by, once its pool has them.
    pub(crate) tag: OnceLock<u64>,
    pub(crate) requests: AtomicU64,
    pub(crate) failures: AtomicU64,
    /// Made at its first reply, so that idle servers stay small.
    pub(crate) meter: OnceLock<Box<Meter>>,
    pub(crate) probe_log: ProbeLog,
}

impl Backend {
    pub(crate) fn new(
        id: ServerId,
        url: ServerUrl,
        commons: Arc<Commons>,
        gate: Arc<Gate>,
    ) -> Arc<Self> {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            key: NEXT_KEY.fetch_add(1, Relaxed),
            addresses: ArcSwapOption::from_pointee(url.socket_addr().map(|address| vec![address])),
            id,
            url,
            gate,
            is_declared: AtomicBool::new(false),
            lingers: AtomicBool::new(false),
            admitted: AtomicBool::new(false),
            enabled: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
            tripped: AtomicBool::new(false),
            trip_reason: ArcSwapOption::empty(),
            news: Notify::new(),
            commons,
            breaker: Breaker::default(),
            ramp: Ramp::default(),
            load: Load::default(),
            allowance: Allowance::default(),
            tag: OnceLock::new(),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            meter: OnceLock::new(),
            probe_log: ProbeLog::default(),
        })
    }

    /// Unique in this process, so a connection filed under it never reaches another server.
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
        self.commons.forwarding.load().protocol
    }

    pub fn http_scheme(&self) -> uri::Scheme {
        if self.url.scheme() == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP }
    }

    pub fn send_proxy(&self) -> ProxyProtocol {
        self.commons.forwarding.load().send_proxy
    }

    /// Its pool's own TLS settings, if it has any.
    pub fn tls(&self) -> Option<Arc<ClientTls>> {
        self.commons.tls.load_full()
    }

    /// The `Host` of a request that has none from a client, such as a probe.
    pub fn host_header(&self) -> HeaderValue {
        match &self.commons.forwarding.load().host_header {
            HostHeader::Fixed(host) => host.clone(),
            _ => self.own_host(),
        }
    }

    pub fn own_host(&self) -> HeaderValue {
        // An authority is always a valid value.
        self.url.authority().parse().unwrap_or(HeaderValue::from_static(""))
    }

    pub fn is_usable(&self) -> bool {
        (self.admitted.load(SeqCst) || self.lingers.load(SeqCst)) && !self.tripped.load(SeqCst)
    }

    pub(crate) fn is_admitted(&self) -> bool {
        self.admitted.load(SeqCst)
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(SeqCst)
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

    /// Its replies so far, each timed from the last byte of its request.
    pub fn reading(&self) -> Reading {
        self.meter.get().map(|meter| meter.read()).unwrap_or_default()
    }

    /// The same, in counts that never wrap. `None` until its first reply.
    pub fn totals(&self) -> Option<Totals> {
        self.meter.get().map(|meter| meter.totals())
    }

    /// Newest first.
    pub fn probes(&self) -> Vec<ProbeRun> {
        self.probe_log.runs()
    }

    /// Waits for the first look-up of a host name. Later ones never hold a caller up.
    pub async fn addresses(&self) -> Arc<Vec<SocketAddr>> {
        self.when(|| self.addresses.load_full()).await
    }

    pub(crate) fn set_source(&self, source: Source) {
        self.is_declared.store(source == Source::Config, Relaxed);
    }

    pub fn may_be_at(&self, address: SocketAddr) -> Result<(), AddressDenied> {
        let source =
            if self.is_declared.load(Relaxed) { Source::Config } else { Source::Registered };
        self.gate.check(address, source)
    }

    /// Takes the server out if a new rule bars it, since connections that are kept ask no one.
    pub(crate) fn trip_if_barred(&self) {
        let known = self.addresses.load_full().unwrap_or_default();
        let verdicts = known.iter().map(|&address| self.may_be_at(address));
        if let Some(Err(barred)) = verdicts.reduce(Result::or) {
            self.trip(barred.to_string());
        }
    }

    /// False once the host name has stopped standing for `address`.
    pub fn is_at(&self, address: SocketAddr) -> bool {
        self.url.socket_addr().is_some()
            || self.addresses.load().as_ref().is_some_and(|known| known.contains(&address))
    }

    /// Whether a connection that has been kept may carry another request.
    pub fn is_still_at(&self, address: SocketAddr) -> bool {
        // A rule that bars a server also trips it, but `when_exhausted` can look past that.
        self.is_at(address) && (self.is_usable() || self.may_be_at(address).is_ok())
    }

    /// Records a look-up, and says whether it found an address that is new. One that finds nothing
    /// leaves the last addresses in place, so a resolver's outage takes no server down.
    pub fn resolved(&self, found: Vec<SocketAddr>) -> bool {
        let has_news = found.iter().any(|&address| !self.is_at(address));
        if !found.is_empty() || self.addresses.load().is_none() {
            self.addresses.store(Some(Arc::new(found)));
            self.news.notify_waiters();
        }
        has_news
    }

    /// Takes the server out of rotation at once, because a request could not connect to it.
    pub fn trip(&self, reason: String) {
        self.trip_reason.store(Some(Arc::new(reason)));
        self.tripped.store(true, SeqCst);
        self.news.notify_waiters();
    }

    /// Waits until the server is tripped, and gives the reason.
    pub async fn tripped(&self) -> String {
        let reason = || self.trip_reason.load().as_deref().cloned();
        self.when(|| self.tripped.load(SeqCst).then(reason)?).await
    }

    async fn when<T>(&self, known: impl Fn() -> Option<T>) -> T {
        loop {
            let news = self.news.notified();
            if let Some(value) = known() {
                return value;
            }
            news.await;
        }
    }

    /// Puts the server into rotation with a clean slate, unless it is there already.
    pub(crate) fn admit(&self, now: Instant) {
        if !self.admitted.load(SeqCst) {
            self.tripped.store(false, SeqCst);
            self.breaker.reset();
            self.ramp.start(self.commons.millis(now), self.commons.slow_start(now));
            self.enabled.store(true, SeqCst);
            self.admitted.store(true, SeqCst);
        }
    }

    pub(crate) fn withdraw(&self, stays_enabled: bool) {
        self.admitted.store(false, SeqCst);
        self.enabled.store(stays_enabled, SeqCst);
    }

    pub(crate) fn end_ramp_if_due(&self, now: Instant) {
        self.ramp.end_if_due(self.commons.millis(now));
    }
}

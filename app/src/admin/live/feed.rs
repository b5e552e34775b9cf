//! The background tasks that sample the counters, list the stubs and publish frames.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use stub_sdk::StubInfo;
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{MissedTickBehavior, interval, sleep, timeout},
};

use super::{frame::Frame, rates::Rates};
use crate::{
    admin::{lock::lock, state::Admin},
    dashboard::data::TrafficStats,
};

/// A viewer's socket keeps a buffer as large as its largest message, which for a script lists every
/// server.
const MAX_BUFFERED_BYTES: usize = 64 * 1024 * 1024;
/// Counters change without an event, so a frame is built at least this often.
const FRAME_INTERVAL: Duration = Duration::from_millis(200);
/// The minimum time between frames, however many events there are.
const MIN_FRAME_GAP: Duration = Duration::from_millis(80);
/// With very many servers, the gap grows to this many times the time to build a frame.
const FRAME_GAP_FACTOR: u32 = 8;
const STUB_POLL_INTERVAL: Duration = Duration::from_millis(40);
/// Listing the stubs again finds their new request counts, and stubs that were killed from outside.
const STUB_RELIST_INTERVAL: Duration = Duration::from_secs(1);
/// How long a page waits for a stub that is stuck.
pub const STUB_TIMEOUT: Duration = Duration::from_millis(150);

/// The source of frames for all viewers.
pub struct Feed {
    pub(super) admin: Arc<Admin>,
    pub(super) frames: watch::Sender<Arc<Frame>>,
    pub(super) rates: Mutex<Rates>,
    stubs: Mutex<Vec<StubInfo>>,
    wake: Notify,
    /// One permit for each byte that viewers' sockets may hold.
    pub(super) buffer_budget: Semaphore,
}

impl Feed {
    /// Starts the background tasks.
    pub fn start(admin: Arc<Admin>) -> Arc<Self> {
        let (frames, rates, stubs, wake) = Default::default();
        let buffer_budget = Semaphore::new(MAX_BUFFERED_BYTES);
        let feed = Arc::new(Self { admin, frames, rates, stubs, wake, buffer_budget });
        tokio::spawn(sample_counters(feed.clone()));
        tokio::spawn(follow_stubs(feed.clone()));
        tokio::spawn(publish(feed.clone()));
        feed
    }

    pub(super) fn viewers(&self) -> usize {
        self.frames.receiver_count()
    }

    /// Builds a frame for a new viewer. No frames are published while there are no viewers.
    pub async fn fresh_frame(&self) -> Arc<Frame> {
        self.list_stubs().await;
        Arc::new(self.frame())
    }

    /// The whole balancer's traffic in the last few seconds.
    pub fn recent_figures(&self) -> TrafficStats {
        lock(&self.rates).latest.figures
    }

    fn frame(&self) -> Frame {
        let (pools, servers) = (self.admin.registry.pools(), self.admin.registry.servers());
        let (stubs, cluster) = (lock(&self.stubs).clone(), self.admin.registry.cluster());
        let is_slow = |id: &_| self.admin.registry.backend(id).is_some_and(|it| it.is_slow());
        let now = SystemTime::now().into();
        Frame::new(now, pools, servers, stubs, cluster, &lock(&self.rates), is_slow)
    }

    /// If the stub folder is unusable, the list is empty. Spawning a stub reports the reason.
    async fn list_stubs(&self) {
        let Ok(stubs) = self.admin.lab.stubs() else { return lock(&self.stubs).clear() };
        let mut queries = tokio::task::JoinSet::new();
        for (index, id) in stubs.ids().await.unwrap_or_default().into_iter().enumerate() {
            let known = lock(&self.stubs).iter().find(|stub| stub.id == id).cloned();
            let stubs = stubs.clone();
            queries.spawn(async move {
                (index, timeout(STUB_TIMEOUT, stubs.info(&id)).await.map_or(known, Result::ok))
            });
        }
        let mut listed = queries.join_all().await;
        listed.sort_by_key(|(index, _)| *index);
        *lock(&self.stubs) = listed.into_iter().filter_map(|(_, stub)| stub).collect();
    }
}

async fn sample_counters(feed: Arc<Feed>) {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let (backends, whole) =
            (feed.admin.registry.backends(), feed.admin.proxy.replies().snapshot());
        lock(&feed.rates).record(
            SystemTime::now().into(),
            whole,
            feed.admin.proxy.traffic().cut_off,
            &backends,
        );
    }
}

/// Polls the stub folder, because `stubctl` changes stubs without telling the balancer. This is a
/// separate task, so that a stuck stub delays no frame.
async fn follow_stubs(feed: Arc<Feed>) {
    let (mut seen, mut listed) = (None, Instant::now());
    loop {
        if feed.viewers() == 0 {
            sleep(FRAME_INTERVAL).await;
            continue;
        }
        let changed = feed.admin.lab.stubs().ok().and_then(|stubs| stubs.last_change());
        let has_changed = std::mem::replace(&mut seen, changed) != changed;
        if has_changed || listed.elapsed() >= STUB_RELIST_INTERVAL {
            feed.list_stubs().await;
            listed = Instant::now();
        }
        if has_changed {
            feed.wake.notify_one();
        }
        sleep(STUB_POLL_INTERVAL).await;
    }
}

async fn publish(feed: Arc<Feed>) {
    let mut events = feed.admin.registry.subscribe();
    loop {
        tokio::select! {
            () = sleep(FRAME_INTERVAL - MIN_FRAME_GAP) => {}
            _ = events.changed() => {}
            () = feed.wake.notified() => {}
        }
        let began = Instant::now();
        if feed.viewers() > 0 {
            feed.frames.send_replace(Arc::new(feed.frame()));
        }
        sleep((began.elapsed() * FRAME_GAP_FACTOR).clamp(MIN_FRAME_GAP, Duration::from_secs(2)))
            .await;
    }
}

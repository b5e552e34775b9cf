//! What keeps dashboards and scripts current.
//!
//! One frame is built for all viewers, a few times a second whatever the traffic. Each gets the
//! latest rather than a queue of changes, so a slow one costs no memory and simply skips frames.

mod diagnosis;
mod flow;
mod frame;
mod lab;
mod page_data;
mod rates;
pub mod socket;
mod stream;
mod table;
mod verdict;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

pub use frame::Frame;
use rates::Rates;
use stub_sdk::StubInfo;
use tokio::{
    sync::{Notify, watch},
    time::{MissedTickBehavior, interval, sleep, timeout},
};

use super::{Admin, lock};
use crate::dashboard::data::Figures;

/// Counters move without an event, so they are read at this pace.
const FRAME: Duration = Duration::from_millis(200);
/// The least time between frames, however many events there are.
const FRAME_GAP: Duration = Duration::from_millis(80);
/// With very many servers, the gap grows to this many times what a frame takes to build.
const REST: u32 = 8;
const LOOK_AT_STUB_FOLDER: Duration = Duration::from_millis(40);
/// Finds new counts of requests, and stubs that were killed by other means.
const RELIST_STUBS: Duration = Duration::from_secs(1);
/// How long a page waits for a stub that is stuck.
const STUBS_WITHIN: Duration = Duration::from_millis(150);

#[derive(Default)]
pub struct Feed {
    frames: watch::Sender<Arc<Frame>>,
    rates: Mutex<Rates>,
    stubs: Mutex<Vec<StubInfo>>,
    news: Notify,
}

impl Feed {
    /// Brings the next frame forward.
    pub fn hurry(&self) {
        self.news.notify_one();
    }

    fn viewers(&self) -> usize {
        self.frames.receiver_count()
    }
}

impl Admin {
    /// For a viewer that has just come. While there is none, no frames are built.
    pub async fn fresh_frame(&self) -> Arc<Frame> {
        self.list_stubs().await;
        Arc::new(self.frame())
    }

    /// Of the last few seconds.
    pub fn recent_figures(&self) -> Figures {
        lock(&self.feed.rates).latest.figures
    }

    fn frame(&self) -> Frame {
        let (pools, servers) = (self.registry.pools(), self.registry.servers());
        let (stubs, fleet) = (lock(&self.feed.stubs).clone(), self.registry.fleet());
        Frame::new(SystemTime::now().into(), pools, servers, stubs, fleet, &lock(&self.feed.rates))
    }

    /// With no usable folder there are no stubs. Spawning one says what is wrong with it.
    async fn list_stubs(&self) {
        let Ok(stubs) = self.lab.stubs() else { return lock(&self.feed.stubs).clear() };
        let mut asked = tokio::task::JoinSet::new();
        for (place, id) in stubs.ids().await.unwrap_or_default().into_iter().enumerate() {
            let known = lock(&self.feed.stubs).iter().find(|stub| stub.id == id).cloned();
            let stubs = stubs.clone();
            asked.spawn(async move {
                (place, timeout(STUBS_WITHIN, stubs.info(&id)).await.map_or(known, Result::ok))
            });
        }
        let mut listed = asked.join_all().await;
        listed.sort_by_key(|(place, _)| *place);
        *lock(&self.feed.stubs) = listed.into_iter().filter_map(|(_, stub)| stub).collect();
    }
}

pub fn start(admin: &Arc<Admin>) {
    tokio::spawn(read_counters(admin.clone()));
    tokio::spawn(follow_stubs(admin.clone()));
    tokio::spawn(publish(admin.clone()));
}

async fn read_counters(admin: Arc<Admin>) {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let (backends, whole) = (admin.registry.backends(), admin.proxy.replies().snapshot());
        lock(&admin.feed.rates).record(
            SystemTime::now().into(),
            whole,
            admin.proxy.traffic().cut_off,
            &backends,
        );
    }
}

/// `stubctl` changes stubs without telling the balancer. This has a task of its own, so a stuck stub
/// delays no frame.
async fn follow_stubs(admin: Arc<Admin>) {
    let (mut seen, mut listed) = (None, Instant::now());
    loop {
        if admin.feed.viewers() == 0 {
            sleep(FRAME).await;
            continue;
        }
        let changed = admin.lab.stubs().ok().and_then(|stubs| stubs.last_change());
        let has_changed = std::mem::replace(&mut seen, changed) != changed;
        if has_changed || listed.elapsed() >= RELIST_STUBS {
            admin.list_stubs().await;
            listed = Instant::now();
        }
        if has_changed {
            admin.feed.hurry();
        }
        sleep(LOOK_AT_STUB_FOLDER).await;
    }
}

async fn publish(admin: Arc<Admin>) {
    let mut events = admin.registry.subscribe();
    loop {
        tokio::select! {
            () = sleep(FRAME - FRAME_GAP) => {}
            _ = events.changed() => {}
            () = admin.feed.news.notified() => {}
        }
        let began = Instant::now();
        if admin.feed.viewers() > 0 {
            admin.feed.frames.send_replace(Arc::new(admin.frame()));
        }
        sleep((began.elapsed() * REST).clamp(FRAME_GAP, Duration::from_secs(2))).await;
    }
}

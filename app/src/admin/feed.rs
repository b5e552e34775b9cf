//! Builds one overview for all open dashboards, a few times a second whatever the traffic.
//!
//! Viewers get the latest overview rather than a queue of changes, so a slow one costs no memory
//! and simply skips frames.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use stub_sdk::{StubInfo, Stubs};
use tokio::{
    sync::{Notify, watch},
    time::{MissedTickBehavior, interval, sleep, timeout},
};

use super::{Admin, rates::Rates};
use crate::dashboard::overview::{EVENTS_SHOWN, Overview, Server, Stub, Summary};

/// Counters move without an event, so they are read at this pace.
const FRAME: Duration = Duration::from_millis(500);
/// The least time between frames, however many events there are.
const FRAME_GAP: Duration = Duration::from_millis(100);
/// How long a new page waits for a stuck stub before it shows the last list.
const STUBS_WITHIN: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Feed {
    frames: watch::Sender<Arc<Overview>>,
    rates: Mutex<Rates>,
    stubs: watch::Sender<Vec<Stub>>,
    relist_stubs: Notify,
}

impl Feed {
    pub fn subscribe(&self) -> watch::Receiver<Arc<Overview>> {
        self.frames.subscribe()
    }

    pub fn viewers(&self) -> usize {
        self.frames.receiver_count()
    }

    pub fn stubs_changed(&self) {
        self.relist_stubs.notify_one();
    }

    fn rates(&self) -> MutexGuard<'_, Rates> {
        self.rates.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With no usable folder there are no stubs. Spawning one says what is wrong with it.
    async fn list_stubs(&self) {
        let listed = async { Stubs::open()?.list().await }.await.unwrap_or_default();
        let stubs: Vec<_> = listed.into_iter().map(shown).collect();
        self.stubs.send_if_modified(|old| std::mem::replace(old, stubs) != *old);
    }
}

fn shown(stub: StubInfo) -> Stub {
    Stub {
        id: stub.id.to_string(),
        url: stub.url,
        pid: stub.pid,
        health: stub.behaviour.health.to_string(),
        status: stub.behaviour.status.to_string(),
        delay: stub.behaviour.delay.to_string(),
    }
}

impl Admin {
    /// An overview for a page that has just opened.
    pub async fn fresh_overview(&self) -> Overview {
        let _ = timeout(STUBS_WITHIN, self.feed.list_stubs()).await;
        self.overview()
    }

    fn overview(&self) -> Overview {
        let servers = self.registry.servers().into_iter();
        let rates = self.feed.rates();
        Overview {
            servers: servers
                .map(|view| Server { recent_requests: rates.recent_requests(&view.id), view })
                .collect(),
            summary: Summary {
                now: SystemTime::now().into(),
                proxy_url: self.listeners.proxy_url(),
                admin_url: self.listeners.admin_url(),
                traffic: self.proxy.traffic(),
                history: rates.history(),
                pools: self.registry.pools(),
                stubs: self.feed.stubs.borrow().clone(),
                events: self.registry.events_after(0, EVENTS_SHOWN),
            },
        }
    }
}

pub fn start(admin: &Arc<Admin>) {
    tokio::spawn(read_counters(admin.clone()));
    tokio::spawn(poll_stubs(admin.clone()));
    tokio::spawn(publish(admin.clone()));
}

async fn read_counters(admin: Arc<Admin>) {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let counts = admin.registry.request_counts();
        admin.feed.rates().record(admin.proxy.traffic(), counts);
    }
}

/// `stubctl` changes stubs without telling the balancer, so they are polled. That has a task of
/// its own, so a stuck stub delays no frame.
async fn poll_stubs(admin: Arc<Admin>) {
    let feed = &admin.feed;
    loop {
        let _ = timeout(FRAME, feed.relist_stubs.notified()).await;
        if feed.viewers() > 0 {
            feed.list_stubs().await;
        }
    }
}

async fn publish(admin: Arc<Admin>) {
    let (mut events, mut stubs) = (admin.registry.subscribe(), admin.feed.stubs.subscribe());
    loop {
        tokio::select! {
            () = sleep(FRAME - FRAME_GAP) => {}
            _ = events.changed() => {}
            _ = stubs.changed() => {}
        }
        if admin.feed.viewers() > 0 {
            admin.feed.frames.send_replace(Arc::new(admin.overview()));
        }
        sleep(FRAME_GAP).await;
    }
}

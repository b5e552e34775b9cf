//! `--demo`: starts stubs and light traffic, so that the dashboard has something to show.

use std::{io, sync::Arc, time::Duration};

use lb_core::model::{BackoffSettings, HealthSettings};
use tokio::{
    task::JoinSet,
    time::{MissedTickBehavior, interval, timeout},
};

use super::error::StartError;
use crate::admin::{Admin, NewStub, Phase};

const STUBS: usize = 3;
const REQUESTS_PER_SECOND: u32 = 6;
/// Stubs can be told to hang, and the demo's requests must not pile up without limit.
const MAX_IN_FLIGHT: usize = 64;

/// Shortens the health check times that the file does not set, so that an eviction takes about 15 s
/// instead of a minute.
pub fn shorten_health_checks(health: &mut HealthSettings) {
    health.interval = health.interval.or("1s".parse().ok());
    let backoff = BackoffSettings { initial: "500ms".parse().ok(), max: "4s".parse().ok() };
    health.backoff.get_or_insert(backoff);
}

/// Spawns the stubs, and waits for the first to be healthy.
pub async fn start(admin: &Arc<Admin>) -> Result<(), StartError> {
    for _ in 0..STUBS {
        admin.spawn_stub(NewStub::confirmed()).await?;
    }
    let mut events = admin.registry.subscribe();
    let has_server = || admin.registry.pools().iter().any(|pool| pool.healthy > 0);
    let _ = timeout(Duration::from_secs(2), async {
        while !has_server() && events.changed().await.is_ok() {}
    })
    .await;
    Ok(())
}

/// Sends requests to this balancer's own listener until the balancer stops.
pub fn send_traffic(admin: &Arc<Admin>) -> io::Result<()> {
    let client = reqwest::Client::builder().no_proxy().user_agent("steelyard-demo").build();
    tokio::spawn(keep_sending(admin.clone(), client.map_err(io::Error::other)?));
    Ok(())
}

async fn keep_sending(admin: Arc<Admin>, client: reqwest::Client) {
    let url = admin.listeners.proxy_url();
    let mut waiting = JoinSet::new();
    let mut ticks = interval(Duration::from_secs(1) / REQUESTS_PER_SECOND);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while admin.process.phase() != Phase::Stopping {
        while waiting.try_join_next().is_some() {}
        if waiting.len() < MAX_IN_FLIGHT && admin.process.phase() == Phase::Serving {
            let request = client.get(&url).send();
            waiting.spawn(async {
                let mut response = request.await?;
                while response.chunk().await?.is_some() {}
                reqwest::Result::Ok(())
            });
        }
        ticks.tick().await;
    }
}

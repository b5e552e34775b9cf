//! Requests at a fixed rate, whether or not earlier ones have been answered.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{MissedTickBehavior, interval};

use super::{CONNECTIONS, Connection};
use crate::{Result, origin::SMALL};

/// Returns each request's latency, shortest first. The latency includes any wait for a free
/// connection, so a stall of the proxy counts against every request that was due during it.
pub async fn run(port: u16, rate: f64, time: Duration) -> Result<Vec<Duration>> {
    let mut free = super::connect(port, CONNECTIONS).await?;
    let total = (rate * time.as_secs_f64()) as usize;
    let (mut released, mut times) = (Vec::with_capacity(total), Vec::with_capacity(total));
    let (mut in_flight, mut sent, start_time) = (FuturesUnordered::new(), 0, Instant::now());
    let mut ticks = interval(Duration::from_millis(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while times.len() < total {
        tokio::select! {
            biased;
            _ = ticks.tick() => {
                let due = (start_time.elapsed().as_secs_f64() * rate) as usize;
                released.resize(due.min(total), Instant::now());
            }
            Some(answered) = in_flight.next() => {
                let (client, took) = answered?;
                free.push(client);
                times.push(took);
            }
        }
        while let Some(&since) = released.get(sent)
            && let Some(client) = free.pop()
        {
            in_flight.push(timed(client, since));
            sent += 1;
        }
    }
    times.sort();
    Ok(times)
}

async fn timed(mut client: Connection, since: Instant) -> Result<(Connection, Duration)> {
    client.fetch(SMALL).await?;
    Ok((client, since.elapsed()))
}

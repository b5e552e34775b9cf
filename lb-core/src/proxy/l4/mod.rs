//! Balancing TCP connections and UDP flows, over the same pools as requests.

mod half_pipe;
pub(crate) mod tcp;
pub(crate) mod udp;
mod udp_flow;
mod udp_socket;

use std::{io, net::IpAddr, sync::Arc};

use tokio::time::Instant;

use super::{
    error::Refusal,
    pipeline::{attempt::why_unconnected, forward::MOST_CONNECT_TIMEOUTS},
    runtime::worker::Worker,
    telemetry::recorder::Trace,
};
use crate::{
    balance::KeySource,
    model::PoolName,
    upstream::{Backend, InFlight, PickRequest, Pool},
};

/// One client's search for a server.
struct Search<'a> {
    worker: &'a Worker,
    pool: &'a PoolName,
    client: IpAddr,
    trace: &'a Trace<'a>,
    /// The keys of the servers that it must not go to again.
    tried: Vec<u64>,
}

impl Search<'_> {
    /// Goes from server to server until `connect` works. Nothing has been sent, so that is safe.
    async fn find<T>(
        &mut self,
        connect: impl AsyncFn(&Pool, &Backend) -> io::Result<T>,
    ) -> Result<(T, InFlight), Refusal> {
        let (mut failure, mut timeouts) = (None, 0);
        let address = match self.client.to_canonical() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        while timeouts < MOST_CONNECT_TIMEOUTS {
            let pool = self.latest_pool().ok_or(Refusal::NoServer)?;
            let key =
                (pool.key_source() == Some(&KeySource::ClientAddress)).then_some(&address[..]);
            pool.count_request(Instant::now());
            let chosen = pool
                .acquire(PickRequest { key, pin: None, tried: &self.tried }, Instant::now())
                .await;
            let mut hold = chosen.map_err(|why| failure.unwrap_or(why.into()))?;
            self.trace.goes_to(hold.backend());
            match connect(&pool, hold.backend()).await {
                Ok(link) => return Ok((link, hold)),
                Err(error) => {
                    let refusal = self.give_up_on(&mut hold, &error);
                    if refusal == Refusal::Overloaded {
                        return Err(refusal);
                    }
                    (failure, timeouts) =
                        (Some(refusal), timeouts + u32::from(refusal == Refusal::ConnectTimeout));
                }
            }
        }
        Err(Refusal::ConnectTimeout)
    }

    fn latest_pool(&self) -> Option<Arc<Pool>> {
        let pool = self.worker.shared.snapshots.load().pool(self.pool)?.clone();
        self.trace.pool.get_or_init(|| pool.clone());
        Some(pool)
    }

    fn give_up_on(&mut self, hold: &mut InFlight, error: &io::Error) -> Refusal {
        let refusal = why_unconnected(error, hold.backend(), &self.worker.upstreams);
        if refusal != Refusal::Overloaded {
            hold.failed();
        }
        self.trace.passed_over(hold.backend());
        self.tried.push(hold.backend().key());
        refusal
    }

    fn refuse(&self, refusal: Refusal) {
        if refusal == Refusal::NoServer {
            self.worker.counters.unserved.increment();
        }
        self.trace.answered(refusal.status(), Err(refusal), Instant::now());
    }
}

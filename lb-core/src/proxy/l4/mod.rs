//! Balancing TCP connections and UDP flows, over the same pools as requests.

mod half_pipe;
pub(crate) mod tcp;
pub(crate) mod udp;
mod udp_flow;
mod udp_socket;

use std::{io, net::IpAddr, sync::Arc};

use tokio::time::Instant;

use super::{
    error::ProxyError,
    pipeline::{attempt::why_unconnected, forward::MAX_CONNECT_TIMEOUTS},
    runtime::worker::Worker,
    telemetry::recorder::RequestRecorder,
};
use crate::{
    balance::KeySource,
    model::PoolName,
    upstream::{Backend, InFlight, PickRequest, Pool},
};

/// One client's search for a server.
struct ConnectRetry<'a> {
    worker: &'a Worker,
    pool: &'a PoolName,
    client: IpAddr,
    recorder: &'a RequestRecorder<'a>,
    /// The keys of the servers that it must not go to again.
    tried: Vec<u64>,
}

impl ConnectRetry<'_> {
    /// Goes from server to server until `connect` works. Nothing has been sent, so that is safe.
    async fn find<T>(
        &mut self,
        connect: impl AsyncFn(&Pool, &Backend) -> io::Result<T>,
    ) -> Result<(T, InFlight), ProxyError> {
        let (mut failure, mut timeouts) = (None, 0);
        let address = match self.client.to_canonical() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        while timeouts < MAX_CONNECT_TIMEOUTS {
            let pool = self.latest_pool().ok_or(ProxyError::NoServer)?;
            let key =
                (pool.key_source() == Some(&KeySource::ClientAddress)).then_some(&address[..]);
            pool.count_request(Instant::now());
            let chosen = pool
                .acquire(PickRequest { key, pin: None, tried: &self.tried }, Instant::now())
                .await;
            let mut hold = chosen.map_err(|why| failure.unwrap_or(why.into()))?;
            self.recorder.goes_to(hold.backend());
            match connect(&pool, hold.backend()).await {
                Ok(link) => return Ok((link, hold)),
                Err(error) => {
                    let refusal = self.give_up_on(&mut hold, &error);
                    if refusal == ProxyError::Overloaded {
                        return Err(refusal);
                    }
                    (failure, timeouts) = (
                        Some(refusal),
                        timeouts + u32::from(refusal == ProxyError::ConnectTimeout),
                    );
                }
            }
        }
        Err(ProxyError::ConnectTimeout)
    }

    fn latest_pool(&self) -> Option<Arc<Pool>> {
        let pool = self.worker.shared.snapshots.load().pool(self.pool)?.clone();
        self.recorder.pool.get_or_init(|| pool.clone());
        Some(pool)
    }

    fn give_up_on(&mut self, hold: &mut InFlight, error: &io::Error) -> ProxyError {
        let refusal = why_unconnected(error, hold.backend(), &self.worker.connection_pool);
        if refusal != ProxyError::Overloaded {
            hold.failed();
        }
        self.recorder.passed_over(hold.backend());
        self.tried.push(hold.backend().key());
        refusal
    }

    fn refuse(&self, refusal: ProxyError) {
        if refusal == ProxyError::NoServer {
            self.worker.counters.unserved.increment();
        }
        self.recorder.answered(refusal.status(), Err(refusal), Instant::now());
    }
}

//! Finds a server for a TCP connection or a UDP flow.

use std::{io, net::IpAddr, sync::Arc};

use tokio::time::Instant;

use super::L4Server;
use crate::{
    balance::KeySource,
    model::PoolName,
    proxy::{
        client::ClientAddress,
        error::ProxyError,
        pipeline::{MAX_CONNECT_TIMEOUTS, client_prefix},
        telemetry::RequestRecorder,
    },
    upstream::{Backend, InFlight, PickRequest, Pool},
};

pub(super) struct ConnectRetry<'a> {
    server: &'a L4Server,
    pool: &'a PoolName,
    client: ClientAddress,
    recorder: &'a RequestRecorder<'a>,
    /// The keys of the servers that have failed for this client.
    pub tried: Vec<u64>,
}

impl<'a> ConnectRetry<'a> {
    pub fn new(
        server: &'a L4Server,
        pool: &'a PoolName,
        client: IpAddr,
        recorder: &'a RequestRecorder<'a>,
    ) -> Self {
        Self { server, pool, client: ClientAddress::new(client), recorder, tried: Vec::new() }
    }

    /// Tries servers until `connect` succeeds. That is safe, because nothing has been sent yet.
    pub async fn connect<T>(
        &mut self,
        connect: impl AsyncFn(&Pool, &Arc<Backend>) -> io::Result<T>,
    ) -> Result<(T, InFlight), ProxyError> {
        let (mut last_error, mut timeouts) = (None, 0);
        let mut timed_out = Vec::new();
        while timeouts < MAX_CONNECT_TIMEOUTS {
            let pool = self.latest_pool().ok_or(ProxyError::NoServer)?;
            let key = (pool.key_source() == Some(&KeySource::ClientAddress))
                .then(|| self.client.hash_key());
            pool.count_request(Instant::now());
            // A server that only timed out may just have had a full backlog.
            if !timed_out.is_empty() && !pool.has_untried(&self.tried, Instant::now()) {
                self.tried.retain(|server| !timed_out.contains(server));
                timed_out.clear();
            }
            let client = || Some(client_prefix(self.client.ip()));
            let pick_request = PickRequest { key, pin: None, tried: &self.tried };
            let picked = pool.acquire_for(client, pick_request, Instant::now()).await;
            let mut in_flight = picked.map_err(|why| last_error.unwrap_or(why.into()))?;
            self.recorder.attempt_started(in_flight.backend());
            let error = match connect(&pool, in_flight.backend()).await {
                Ok(connection) => return Ok((connection, in_flight)),
                Err(cause) => self.record_failure(&mut in_flight, &cause),
            };
            if error == ProxyError::Overloaded {
                return Err(error);
            }
            last_error = Some(error);
            if error == ProxyError::ConnectTimeout {
                timeouts += 1;
                timed_out.push(in_flight.backend().key());
            }
        }
        Err(ProxyError::ConnectTimeout)
    }

    fn latest_pool(&self) -> Option<Arc<Pool>> {
        let pool = self.server.snapshots.load().pool(self.pool)?.clone();
        self.recorder.set_pool(&pool);
        Some(pool)
    }

    /// Records that the server could not be reached, so that this client does not go to it again.
    pub fn record_failure(&mut self, in_flight: &mut InFlight, cause: &io::Error) -> ProxyError {
        let error = self.server.connector.on_connect_error(cause, in_flight.backend());
        if error != ProxyError::Overloaded {
            in_flight.failed();
        }
        self.recorder.attempt_failed(in_flight.backend());
        self.tried.push(in_flight.backend().key());
        error
    }

    /// Records that the client gets no server at all.
    pub fn record_rejection(&self, error: ProxyError) {
        self.recorder.count_error(error);
        self.recorder.local_response(error.status(), error.body().trim_end());
    }
}

//! Selects one given server, for a client that no other server can serve as well.

use std::net::IpAddr;

use tokio::time::Instant;

use super::{
    PickRequest, Pool, Unavailable, eligibility_filter::EligibilityFilter, selection::start,
};
use crate::{model::Skip, upstream::InFlight};

impl Pool {
    /// Counts a request against the server whose key is `server`, without asking the strategy. If
    /// that server is full, the request waits for it in the queue.
    pub(crate) async fn acquire_server(
        &self,
        server: u64,
        client: IpAddr,
        now: Instant,
    ) -> Result<InFlight, Unavailable> {
        let member = self.members.iter().find(|member| member.backend.key() == server);
        let member = member.ok_or(Unavailable::NoServer)?;
        let filter = EligibilityFilter::new(self, &[], self.pool_shared.millis(now));
        let started = match filter.skip_reason(member) {
            None if self.pool_shared.queue.is_empty() => start(filter, member),
            None | Some(Skip::Full) => None,
            Some(_) => return Err(Unavailable::NoServer),
        };
        if let Some(in_flight) = started {
            return Ok(in_flight);
        }
        let keys = self.members.iter().map(|member| member.backend.key());
        let others = Vec::from_iter(keys.filter(|&key| key != server));
        let pick_request = PickRequest { tried: &others, ..PickRequest::default() };
        self.acquire_for(|| Some(client), pick_request, now).await
    }
}

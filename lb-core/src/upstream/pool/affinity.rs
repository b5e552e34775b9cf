//! Sticky sessions: which server a request's cookie names, and when the client needs a
//! new cookie.

use std::{collections::HashMap, time::SystemTime};

use http::{HeaderMap, HeaderValue};
use tokio::time::Instant;

use super::{Pool, eligibility_filter::EligibilityFilter};
use crate::{
    config::Sticky,
    http::cookie,
    model::{PoolName, Timestamp},
    upstream::{Backend, CookieSigner, PoolMember, signer::CookieValue},
};

/// A browser may also send cookies of the same name from a parent domain or another pool.
const MAX_COOKIES_CHECKED: usize = 4;

/// The server that a request's sticky cookie names. The cookie is genuine and has not expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Affinity {
    server_tag: u64,
    /// Half of the cookie's lifetime is over. Renewing it now keeps an active client on its server.
    needs_renewal: bool,
}

pub(super) struct StickySessions {
    sticky: Sticky,
    signer: CookieSigner,
    /// Maps each server's tag to its index in the pool's `members`.
    members: HashMap<u64, usize>,
}

impl StickySessions {
    pub fn new(
        sticky: Sticky,
        signer: &CookieSigner,
        pool: &PoolName,
        members: &[PoolMember],
    ) -> Self {
        let server_tag = |PoolMember { backend, .. }: &PoolMember| {
            *backend.server_tag.get_or_init(|| signer.server_tag(pool, backend.id()))
        };
        Self {
            sticky,
            signer: signer.clone(),
            members: members.iter().map(server_tag).zip(0..).collect(),
        }
    }

    fn read(&self, headers: &HeaderMap, now: Timestamp) -> Option<Affinity> {
        let values = cookie::values(headers, &self.sticky.name);
        values.take(MAX_COOKIES_CHECKED).find_map(|value| {
            let CookieValue { server_tag, issued } = self.signer.verify(value)?;
            let has_lived =
                |part| self.sticky.ttl.is_some_and(|ttl| now.since(issued) >= ttl / part);
            (self.members.contains_key(&server_tag) && !has_lived(1))
                .then(|| Affinity { server_tag, needs_renewal: has_lived(2) })
        })
    }

    fn cookie(&self, server_tag: u64, issued: Timestamp) -> Option<HeaderValue> {
        let Sticky { name, attributes, .. } = &self.sticky;
        format!("{name}={}; {attributes}", self.signer.sign(CookieValue { server_tag, issued }))
            .try_into()
            .ok()
    }
}

impl Pool {
    /// Reads the request's sticky cookie, if the pool uses sticky sessions.
    pub fn affinity(
        &self,
        headers: &HeaderMap,
        clock: impl Fn() -> SystemTime,
    ) -> Option<Affinity> {
        self.sessions.as_ref()?.read(headers, clock().into())
    }

    /// The `Set-Cookie` value for a response from `served_by`, if one is needed. A client keeps its
    /// cookie if its own server was only full, or failed only this request.
    pub fn affinity_cookie(
        &self,
        served_by: &Backend,
        affinity: Option<Affinity>,
        now: Instant,
        clock: impl Fn() -> SystemTime,
    ) -> Option<HeaderValue> {
        let (sessions, server_tag) = (self.sessions.as_ref()?, *served_by.server_tag.get()?);
        match affinity
            .filter(|&affinity| affinity.server_tag == server_tag || self.can_honour(affinity, now))
        {
            Some(affinity) if !affinity.needs_renewal => None,
            kept => sessions
                .cookie(kept.map_or(server_tag, |affinity| affinity.server_tag), clock().into()),
        }
    }

    /// Whether the server that `affinity` names could take a request, now or once it has room.
    pub(crate) fn can_honour(&self, affinity: Affinity, now: Instant) -> bool {
        let filter = EligibilityFilter::new(self, &[], self.pool_shared.millis(now));
        // A full primary counts too, because this client's own request may be what fills it.
        let can_serve = |member: &PoolMember| filter.is_candidate(member);
        self.sticky_member(affinity, can_serve).is_some_and(can_serve)
    }

    /// The member that `affinity` names. A backup keeps its clients only while no primary
    /// `can_serve` them.
    pub(super) fn sticky_member(
        &self,
        affinity: Affinity,
        can_serve: impl Fn(&PoolMember) -> bool,
    ) -> Option<&PoolMember> {
        let member = &self.members[*self.sessions.as_ref()?.members.get(&affinity.server_tag)?];
        let mut primaries = self.primaries.iter().flat_map(|tier| self.members_in(tier));
        (!member.backup || !primaries.any(can_serve)).then_some(member)
    }
}

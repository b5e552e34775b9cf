//! Selects the server for one request.

use std::{net::IpAddr, time::Duration};

use tokio::time::Instant;

use super::{
    Affinity, Pool, Tier,
    eligibility_filter::{EligibilityFilter, Scope, Servers},
};
use crate::{
    model::{Candidate, Explanation, Skip, WhenExhausted},
    upstream::{InFlight, PoolMember, queue::Unclaimed},
};

/// How many servers in slow start may decline one request. The last one offered has to take it.
const MAX_DECLINED: usize = 8;
/// After this many attempts, a request is no longer sent to unhealthy servers.
const MAX_LAST_RESORTS: usize = 16;

/// What selection needs to know about a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct PickRequest<'a> {
    /// The value to hash, taken from the part of the request that [`Pool::key_source`] names.
    pub key: Option<&'a [u8]>,
    /// The request's affinity: the server that its sticky cookie names.
    pub pin: Option<Affinity>,
    /// The [`Backend::key`](crate::upstream::Backend::key) of each server that has already failed this
    /// request. These are unrelated to `key`.
    pub tried: &'a [u64],
}

/// Why a request gets no server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    NoServer,
    /// Every server is at its `max_connections`.
    Full,
    /// Every server has used up its quota. The first quota renews after this time.
    OutOfQuota(Duration),
}

impl Pool {
    /// Whether a server whose key is not in `tried` could take a request, now or once it has room.
    pub fn has_untried(&self, tried: &[u64], now: Instant) -> bool {
        let latest = self.pool_shared.latest();
        let pool = latest.as_deref().unwrap_or(self);
        let filter = EligibilityFilter::new(pool, tried, pool.pool_shared.millis(now));
        let has_untried =
            pool.search_order(filter, tried).any(|(filter, tier)| pool.has_candidate(tier, filter));
        if !has_untried && !pool.has_usable_server() {
            pool.pool_shared.mark_starved();
        }
        has_untried
    }

    /// Like [`Self::pick`], but waits in the pool's queue while every server is full.
    pub async fn acquire(
        &self,
        pick_request: PickRequest<'_>,
        now: Instant,
    ) -> Result<InFlight, Unavailable> {
        self.acquire_for(|| None, pick_request, now).await
    }

    /// Like [`Self::acquire`]. In the queue, the addresses that `client` returns take turns.
    pub(crate) async fn acquire_for(
        &self,
        client: impl Fn() -> Option<IpAddr>,
        pick_request: PickRequest<'_>,
        now: Instant,
    ) -> Result<InFlight, Unavailable> {
        // After a wait or a failure, use the newest snapshot: servers may have joined since.
        let pick_from_latest = |unclaimed: &Unclaimed, now| {
            let latest = self.pool_shared.latest();
            latest.as_deref().unwrap_or(self).pick_among(unclaimed, pick_request, now)
        };
        let queue = &self.pool_shared.queue;
        let first = match pick_request.tried {
            _ if !queue.is_empty() => pick_from_latest(&queue.unclaimed_for(client()), now),
            [] => self.pick(pick_request, now),
            _ => pick_from_latest(&Unclaimed::All, now),
        };
        let is_final = |outcome: &_| !matches!(outcome, Err(Unavailable::Full));
        if is_final(&first) {
            return first;
        }
        let attempt = |unclaimed: &Unclaimed| {
            Some(pick_from_latest(unclaimed, Instant::now())).filter(is_final)
        };
        // Boxed, so that the rare wait does not add its size to every request's future.
        let wait =
            Box::pin(queue.wait(self.forwarding.queue, client(), pick_request.tried, attempt));
        wait.await.unwrap_or(first)
    }

    /// Chooses a server, and counts a request against it.
    pub fn pick(&self, pick_request: PickRequest, now: Instant) -> Result<InFlight, Unavailable> {
        self.pick_among(&Unclaimed::All, pick_request, now)
    }

    fn pick_among(
        &self,
        unclaimed: &Unclaimed,
        pick_request: PickRequest,
        now: Instant,
    ) -> Result<InFlight, Unavailable> {
        let now = self.pool_shared.millis(now);
        // The loop repeats only if another worker has just taken the last free slot or trial.
        loop {
            let strict =
                EligibilityFilter::new(self, pick_request.tried, now).with_unclaimed(unclaimed);
            let mut why = self.pool_shared.pick_log.is_due(now).then(Explanation::default);
            let chosen = self.choose(strict, pick_request, why.as_mut());
            if let Some(why) = why {
                let is_exhausted = chosen.is_some_and(|(filter, _)| !filter.checks_limits());
                let why = self.complete_explanation(
                    why,
                    chosen.map_or(strict, |c| c.0),
                    chosen.map(|c| c.1),
                );
                self.pool_shared.pick_log.record(why, pick_request.tried.len() + 1, is_exhausted);
            }
            if !chosen.is_some_and(|(filter, _)| filter.checks_health())
                && !self.has_usable_server()
            {
                self.pool_shared.mark_starved();
            }
            let Some((filter, member)) = chosen else {
                return Err(self.why_unavailable(strict, pick_request.tried));
            };
            if let Some(request) = start(filter, member) {
                return Ok(request);
            }
        }
    }

    /// The tiers to search, in order, each with the checks that apply to it. The iterator is lazy,
    /// so a pick that finds a healthy server does no work for the later steps.
    fn search_order<'a>(
        &'a self,
        strict: EligibilityFilter<'a>,
        tried: &[u64],
    ) -> impl Iterator<Item = (EligibilityFilter<'a>, &'a Tier)> {
        let may_exceed_limits = self.forwarding.when_exhausted != WhenExhausted::Fail;
        let may_use_unhealthy = tried.len() < MAX_LAST_RESORTS;
        // A healthy server that is only full or out of quota still keeps requests from the slow ones.
        let is_available = move |member| {
            matches!(strict.skip_reason(member), None | Some(Skip::Full | Skip::OutOfQuota))
        };
        let may_use_slow =
            move |_: &&Tier| may_use_unhealthy && !self.healthy_members().any(is_available);
        let step = |servers, checks_limits| {
            move |tier| (strict.with_scope(Scope { servers, checks_limits }), tier)
        };
        let over_limits = self.healthy_tiers().filter(move |_| may_exceed_limits);
        let slow = self.slow_tiers().filter(may_use_slow);
        let slow_over_limits =
            self.slow_tiers().filter(move |_| may_exceed_limits).filter(may_use_slow);
        let last_resorts = self.last_resorts.iter().filter(move |_| may_use_unhealthy);
        (self.healthy_tiers().map(step(Servers::Healthy, true)))
            .chain(over_limits.map(step(Servers::Healthy, false)))
            .chain(slow.map(step(Servers::Slow, true)))
            .chain(slow_over_limits.map(step(Servers::Slow, false)))
            .chain(last_resorts.map(step(Servers::Any, false)))
    }

    fn has_candidate(&self, tier: &Tier, filter: EligibilityFilter) -> bool {
        self.members_in(tier).any(|member| filter.is_candidate(member))
    }

    fn choose<'a>(
        &'a self,
        strict: EligibilityFilter<'a>,
        pick_request: PickRequest,
        mut why: Option<&mut Explanation>,
    ) -> Option<(EligibilityFilter<'a>, &'a PoolMember)> {
        let is_free = |member: &PoolMember| strict.skip_reason(member).is_none();
        let sticky = pick_request.pin.and_then(|pin| self.sticky_member(pin, is_free));
        let mut choose_in = |(filter, tier): (EligibilityFilter<'a>, &Tier)| {
            if let Some(member) = sticky.filter(|member| filter.skip_reason(member).is_none()) {
                if let Some(why) = &mut why {
                    why.rule = "The request's sticky cookie names this server.".to_owned();
                    why.measure = "cookies".to_owned();
                    why.candidates =
                        vec![Candidate { server: member.candidate.name.clone(), figure: 1.0 }];
                }
                return Some((filter, member));
            }
            Some((filter, self.ask_strategy(tier, &filter, pick_request.key, why.as_deref_mut())?))
        };
        // Nearly every pick ends at the primaries, and so never builds the whole search order.
        let usual = self.primaries.as_ref().and_then(|tier| choose_in((strict, tier)));
        usual.or_else(|| {
            let rest = self.search_order(strict, pick_request.tried);
            rest.skip(self.primaries.iter().len()).find_map(choose_in)
        })
    }

    /// A server in slow start may decline the request, as long as another server can take it.
    fn ask_strategy(
        &self,
        tier: &Tier,
        filter: &EligibilityFilter,
        key: Option<&[u8]>,
        mut why: Option<&mut Explanation>,
    ) -> Option<&PoolMember> {
        let (mut declined, mut offered) = ([0; MAX_DECLINED], None);
        for count in 0..MAX_DECLINED {
            let next = {
                let state = filter.member_state(tier, &declined[..count]);
                tier.picker.pick(&state, key, why.as_deref_mut())
            };
            let Some(index) = next else { break };
            let member = &self.members[tier.indexes[index]];
            if let (Some(why), Some(decliner)) = (&mut why, offered.replace(member)) {
                why.skip(&decliner.candidate.name, Skip::Warming);
            }
            if member.backend.slow_start.accepts(filter.now, key) {
                break;
            }
            declined[count] = index;
        }
        offered
    }

    /// Adds the facts that the strategy does not know, such as why servers were skipped.
    fn complete_explanation(
        &self,
        mut why: Explanation,
        filter: EligibilityFilter,
        chosen: Option<&PoolMember>,
    ) -> Explanation {
        why.strategy = self.strategy.to_string();
        why.chosen = chosen.map(|member| member.candidate.name.clone());
        if chosen.is_none() {
            why.rule = "No server could take the request.".to_owned();
        } else if filter.scope.servers == Servers::Slow {
            why.rule.insert_str(
                0,
                "No healthy server was left, so those that only time out were used. ",
            );
        }
        let took_primary = filter.checks_health() && chosen.is_some_and(|member| !member.backup);
        for member in &self.members {
            let unneeded = (member.backup && took_primary).then_some(Skip::Backup);
            let is_chosen = chosen.is_some_and(|chosen| std::ptr::eq(chosen, member));
            if let Some(skip) = filter.skip_reason(member).or(unneeded).filter(|_| !is_chosen) {
                why.skip(&member.candidate.name, skip);
            }
        }
        why
    }

    fn why_unavailable(&self, strict: EligibilityFilter, tried: &[u64]) -> Unavailable {
        let steps = || self.search_order(strict, tried);
        if steps().any(|(filter, tier)| self.has_candidate(tier, filter)) {
            return Unavailable::Full;
        }
        let spent = steps().flat_map(|(filter, tier)| {
            let is_spent = move |member: &&_| filter.skip_reason(member) == Some(Skip::OutOfQuota);
            self.members_in(tier).filter(is_spent)
        });
        let renewals = spent
            .filter_map(|member| Some(member.backend.quota.renews_in(member.quota?, strict.now)));
        renewals.min().map_or(Unavailable::NoServer, Unavailable::OutOfQuota)
    }
}

pub(super) fn start(filter: EligibilityFilter, member: &PoolMember) -> Option<InFlight> {
    let PoolMember { backend, max_connections, quota, .. } = member;
    let is_trial = backend.breaker.start_trial(filter.now, &filter.pool.forwarding.breaker);
    if !is_trial && filter.checks_breakers() && !backend.breaker.is_closed() {
        return None;
    }
    let limit = max_connections.filter(|_| filter.checks_limits());
    // Checked after counting, so that no request starts after a drain has seen zero in flight.
    InFlight::start(backend, limit, is_trial, || {
        let is_allowed = |quota| backend.quota.take(quota, filter.now) || !filter.checks_limits();
        filter.is_in_rotation(member) && quota.is_none_or(is_allowed)
    })
}

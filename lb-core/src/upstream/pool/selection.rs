//! The choice of a server for one request.

use std::time::Duration;

use tokio::time::Instant;

use super::{Pin, Pool, Tier, eligibility::Screen};
use crate::{
    model::{Candidate, Explanation, Skip, WhenExhausted},
    upstream::{InFlight, Seat},
};

/// How many servers in slow start may pass up one request, in case they all are.
const MOST_DECLINED: usize = 8;
/// A request that has been to this many servers is not sent to a further unhealthy one.
const MOST_LAST_RESORTS: usize = 16;

/// What a request brings to the choice.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wish<'a> {
    /// See [`Pool::key_source`].
    pub key: Option<&'a [u8]>,
    pub pin: Option<Pin>,
    /// The [keys](crate::upstream::Backend::key) of the servers that it must not go to again.
    pub tried: &'a [u64],
}

/// Why a request gets no server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    NoServer,
    /// Every server is at its `max_connections`.
    Full,
    /// Every server has used up its quota. The first is renewed after this long.
    OutOfQuota(Duration),
}

impl Pool {
    /// Whether a server whose key is not in `tried` could take a request, now or once it has room.
    pub fn has_untried(&self, tried: &[u64], now: Instant) -> bool {
        let latest = self.commons.latest();
        let pool = latest.as_deref().unwrap_or(self);
        let screen = Screen::new(pool, tried, pool.commons.millis(now));
        pool.ways(tried).any(|(leniency, tier)| {
            pool.seats_in(tier).any(|seat| screen.lenient(leniency).is_candidate(seat))
        })
    }

    /// Like [`Self::pick`], but waits in the pool's queue while every server is full.
    pub async fn acquire(&self, wish: Wish<'_>, now: Instant) -> Result<InFlight, Unavailable> {
        // A request that has waited or failed is to see the servers that have come since.
        let afresh = |now| self.commons.latest().as_deref().unwrap_or(self).pick(wish, now);
        let waiting = &self.commons.waiting;
        let first = match wish.tried {
            // Those who are waiting go first.
            _ if !waiting.is_empty() => Err(Unavailable::Full),
            [] => self.pick(wish, now),
            _ => afresh(now),
        };
        let is_settled = |outcome: &_| !matches!(outcome, Err(Unavailable::Full));
        if is_settled(&first) {
            return first;
        }
        let attempt = || Some(afresh(Instant::now())).filter(is_settled);
        // Boxed, so that the rare wait does not add its size to every request's future.
        Box::pin(waiting.wait(self.forwarding.queue, attempt)).await.unwrap_or(first)
    }

    /// Chooses a server, and counts a request against it.
    pub fn pick(&self, wish: Wish, now: Instant) -> Result<InFlight, Unavailable> {
        let now = self.commons.millis(now);
        // Goes round again only if another worker has just taken the last place or trial.
        loop {
            let strict = Screen::new(self, wish.tried, now);
            let mut why = self.commons.picks.is_due(now).then(Explanation::default);
            let chosen = self.choose(strict, wish, why.as_mut());
            if let Some(why) = why {
                let is_exhausted = chosen.is_some_and(|(screen, _)| !screen.heeds_limits());
                let why = self.complete(why, chosen.map_or(strict, |c| c.0), chosen.map(|c| c.1));
                self.commons.picks.record(why, wish.tried.len() + 1, is_exhausted);
            }
            let Some((screen, seat)) = chosen else { return Err(self.shortage(strict)) };
            if let Some(request) = start(screen, seat) {
                return Ok(request);
            }
        }
    }

    /// Where a server is looked for, in order, and what is set aside there.
    fn ways(&self, tried: &[u64]) -> impl Iterator<Item = (WhenExhausted, &Tier)> {
        let is_lenient = self.forwarding.when_exhausted != WhenExhausted::Fail;
        let is_hopeful = tried.len() < MOST_LAST_RESORTS;
        let over_limits = self.healthy_tiers().filter(move |_| is_lenient);
        let last_resorts = self.last_resorts.iter().filter(move |_| is_hopeful);
        (self.healthy_tiers().map(|tier| (WhenExhausted::Fail, tier)))
            .chain(over_limits.map(|tier| (WhenExhausted::Healthy, tier)))
            .chain(last_resorts.map(|tier| (WhenExhausted::Any, tier)))
    }

    fn choose<'a>(
        &'a self,
        strict: Screen<'a>,
        wish: Wish,
        mut why: Option<&mut Explanation>,
    ) -> Option<(Screen<'a>, &'a Seat)> {
        let is_free = |seat: &Seat| strict.objection(seat).is_none();
        let pinned = wish.pin.and_then(|pin| self.holder(pin, is_free));
        for (leniency, tier) in self.ways(wish.tried) {
            let screen = strict.lenient(leniency);
            if let Some(seat) = pinned.filter(|seat| screen.objection(seat).is_none()) {
                if let Some(why) = why {
                    why.rule = "The request's sticky cookie names this server.".to_owned();
                    why.measure = "cookies".to_owned();
                    why.candidates =
                        vec![Candidate { server: seat.member.name.clone(), figure: 1.0 }];
                }
                return Some((screen, seat));
            }
            if let Some(seat) = self.ask_strategy(tier, &screen, wish.key, why.as_deref_mut()) {
                return Some((screen, seat));
            }
        }
        None
    }

    /// A server in slow start may pass up its turn, as long as another can take it.
    fn ask_strategy(
        &self,
        tier: &Tier,
        screen: &Screen,
        key: Option<&[u8]>,
        mut why: Option<&mut Explanation>,
    ) -> Option<&Seat> {
        let (mut declined, mut offered) = ([0; MOST_DECLINED], None);
        for count in 0..MOST_DECLINED {
            let next = {
                let conditions = screen.conditions(tier, &declined[..count]);
                tier.picker.pick(&conditions, key, why.as_deref_mut())
            };
            let Some(member) = next else { break };
            let seat = &self.seats[tier.seats[member]];
            if let (Some(why), Some(decliner)) = (&mut why, offered.replace(seat)) {
                why.skip(&decliner.member.name, Skip::Warming);
            }
            if seat.backend.ramp.takes_turn(screen.now, key) {
                break;
            }
            declined[count] = member;
        }
        offered
    }

    /// Adds what the strategy does not know.
    fn complete(&self, mut why: Explanation, screen: Screen, chosen: Option<&Seat>) -> Explanation {
        why.strategy = self.strategy.to_string();
        why.chosen = chosen.map(|seat| seat.member.name.clone());
        if chosen.is_none() {
            why.rule = "No server could take the request.".to_owned();
        }
        let took_primary = screen.heeds_health() && chosen.is_some_and(|seat| !seat.backup);
        for seat in &self.seats {
            let unneeded = (seat.backup && took_primary).then_some(Skip::Backup);
            let is_chosen = chosen.is_some_and(|chosen| std::ptr::eq(chosen, seat));
            if let Some(skip) = screen.objection(seat).or(unneeded).filter(|_| !is_chosen) {
                why.skip(&seat.member.name, skip);
            }
        }
        why
    }

    fn shortage(&self, strict: Screen) -> Unavailable {
        if self.offered().any(|seat| strict.is_candidate(seat)) {
            return Unavailable::Full;
        }
        let spent = self.offered().filter(|seat| strict.objection(seat) == Some(Skip::OutOfQuota));
        let renewals = spent
            .filter_map(|seat| Some(seat.backend.allowance.renews_in(seat.quota?, strict.now)));
        renewals.min().map_or(Unavailable::NoServer, Unavailable::OutOfQuota)
    }
}

fn start(screen: Screen, seat: &Seat) -> Option<InFlight> {
    let Seat { backend, max_connections, quota, .. } = seat;
    let is_trial = backend.breaker.start_trial(screen.now, &screen.pool.forwarding.breaker);
    if !is_trial && screen.heeds_breakers() && !backend.breaker.is_closed() {
        return None;
    }
    let limit = max_connections.filter(|_| screen.heeds_limits());
    // Asked after counting, so no request starts once a drain has been seen to reach zero.
    InFlight::start(backend, limit, is_trial, || {
        let is_allowed =
            |quota| backend.allowance.take(quota, screen.now) || !screen.heeds_limits();
        screen.is_in_rotation(seat) && quota.is_none_or(is_allowed)
    })
}

//! Sticky sessions: which server a request's cookie names, and when it gets a new one.

use std::{collections::HashMap, time::SystemTime};

use http::{HeaderMap, HeaderValue, header::COOKIE};
use tokio::time::Instant;

use super::{Pool, eligibility::Screen};
use crate::{
    config::Sticky,
    model::{PoolName, Timestamp},
    upstream::{Backend, Seat, Signer, signer::Ticket},
};

/// A browser may hold one of the same name from a parent domain or another pool too.
const MOST_COOKIES_CHECKED: usize = 4;

/// A request's tie to a server, from a cookie that is genuine and has not expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    tag: u64,
    /// Half of its life is over. Renewing it then keeps an active client where it is.
    is_ageing: bool,
}

pub(super) struct Pins {
    sticky: Sticky,
    signer: Signer,
    /// The index of each server's seat, by its tag.
    seats: HashMap<u64, usize>,
}

impl Pins {
    pub fn new(sticky: Sticky, signer: &Signer, pool: &PoolName, seats: &[Seat]) -> Self {
        let tag = |Seat { backend, .. }: &Seat| {
            *backend.tag.get_or_init(|| signer.tag(pool, backend.id()))
        };
        Self { sticky, signer: signer.clone(), seats: seats.iter().map(tag).zip(0..).collect() }
    }

    fn read(&self, headers: &HeaderMap, now: Timestamp) -> Option<Pin> {
        let lines = headers.get_all(COOKIE).iter();
        let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let name = self.sticky.name.as_bytes();
        let values =
            pairs.filter_map(|pair| pair.trim_ascii().strip_prefix(name)?.strip_prefix(b"="));
        values.take(MOST_COOKIES_CHECKED).find_map(|value| {
            let Ticket { tag, issued } = self.signer.open(value)?;
            let has_lived =
                |part| self.sticky.ttl.is_some_and(|ttl| now.since(issued) >= ttl / part);
            (self.seats.contains_key(&tag) && !has_lived(1))
                .then(|| Pin { tag, is_ageing: has_lived(2) })
        })
    }

    fn cookie(&self, tag: u64, issued: Timestamp) -> Option<HeaderValue> {
        let Sticky { name, attributes, .. } = &self.sticky;
        format!("{name}={}; {attributes}", self.signer.seal(Ticket { tag, issued })).try_into().ok()
    }
}

impl Pool {
    pub fn pin(&self, headers: &HeaderMap, clock: impl Fn() -> SystemTime) -> Option<Pin> {
        self.pins.as_ref()?.read(headers, clock().into())
    }

    /// The `Set-Cookie` for a reply from `served_by`, if it needs one. A client whose own server was
    /// only full, or failed this once, keeps its cookie.
    pub fn cookie(
        &self,
        served_by: &Backend,
        pin: Option<Pin>,
        now: Instant,
        clock: impl Fn() -> SystemTime,
    ) -> Option<HeaderValue> {
        let (pins, tag) = (self.pins.as_ref()?, *served_by.tag.get()?);
        match pin.filter(|&pin| pin.tag == tag || self.honours(pin, now)) {
            Some(pin) if !pin.is_ageing => None,
            kept => pins.cookie(kept.map_or(tag, |pin| pin.tag), clock().into()),
        }
    }

    /// Whether the server that `pin` names could take a request, now or once it has room.
    pub(crate) fn honours(&self, pin: Pin, now: Instant) -> bool {
        let screen = Screen::new(self, &[], self.commons.millis(now));
        // A primary that is full counts too: the request that fills it may be this client's own.
        let has_turn = |seat: &Seat| screen.is_candidate(seat);
        self.holder(pin, has_turn).is_some_and(has_turn)
    }

    /// A backup holds its clients only until a primary `can_serve` them.
    pub(super) fn holder(&self, pin: Pin, can_serve: impl Fn(&Seat) -> bool) -> Option<&Seat> {
        let seat = &self.seats[*self.pins.as_ref()?.seats.get(&pin.tag)?];
        let mut primaries = self.primaries.iter().flat_map(|tier| self.seats_in(tier));
        (!seat.backup || !primaries.any(can_serve)).then_some(seat)
    }
}

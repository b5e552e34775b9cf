//! A pool's servers, and the groups of them that a strategy runs over.

use std::sync::Arc;

use super::Pool;
use crate::{
    balance::{Member, Picker},
    model::{Count, Quota, ServerState},
    upstream::Backend,
};

/// One server, as of the snapshot.
pub(crate) struct Seat {
    pub member: Member,
    pub backend: Arc<Backend>,
    pub state: ServerState,
    pub backup: bool,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
}

pub(super) struct Tier {
    /// The index among the pool's seats of each of the picker's members.
    pub seats: Vec<usize>,
    pub picker: Arc<Picker>,
}

impl Tier {
    /// `None` if no server with a weight belongs.
    pub fn new(
        pool: &Pool,
        belongs: impl Fn(&Seat) -> bool,
        before: Option<(&Pool, &Self)>,
    ) -> Option<Self> {
        let takes_part = |&index: &usize| {
            belongs(&pool.seats[index]) && !pool.seats[index].member.weight.is_zero()
        };
        let seats: Vec<_> = (0..pool.seats.len()).filter(takes_part).collect();
        let members = || seats.iter().map(|&index| &pool.seats[index].member);
        if let Some((old, tier)) = before
            && (old.strategy, &old.tuning) == (pool.strategy, &pool.tuning)
            && members().eq(old.seats_in(tier).map(|seat| &seat.member))
        {
            return Some(Self { seats, picker: tier.picker.clone() });
        }
        let members = members().cloned().collect();
        let picker = Picker::new(pool.strategy, &pool.tuning, members, rand::random())?;
        before.inspect(|(_, tier)| picker.continue_from(&tier.picker));
        Some(Self { seats, picker: Arc::new(picker) })
    }
}

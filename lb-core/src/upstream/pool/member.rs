//! A pool's servers, and the tiers (primaries, backups) that a strategy chooses within.

use std::sync::Arc;

use super::Pool;
use crate::{
    balance::{Member, Picker},
    model::{Count, Quota, ServerState},
    upstream::Backend,
};

/// One server, with its settings and state at the time of the snapshot.
pub(crate) struct PoolMember {
    /// What the strategy knows of the server.
    pub candidate: Member,
    pub backend: Arc<Backend>,
    pub state: ServerState,
    pub backup: bool,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
}

impl PoolMember {
    /// A slow server that has just recovered still counts, because it is in no healthy tier until
    /// the next snapshot.
    pub(super) fn is_slow(&self) -> bool {
        let Self { backend, state, .. } = self;
        backend.is_slow()
            || (*state != ServerState::Healthy && backend.is_healthy() && backend.is_usable())
    }
}

pub(super) struct Tier {
    /// For each of the picker's members, its index in the pool's `members`.
    pub indexes: Vec<usize>,
    pub picker: Arc<Picker>,
}

impl Tier {
    /// Returns `None` if no server with a weight above 0 belongs to the tier. `before` is the same
    /// tier in the previous snapshot, whose picker is reused if nothing has changed.
    pub fn new(
        pool: &Pool,
        belongs: impl Fn(&PoolMember) -> bool,
        before: Option<(&Pool, &Self)>,
    ) -> Option<Self> {
        let takes_part = |&index: &usize| {
            belongs(&pool.members[index]) && !pool.members[index].candidate.weight.is_zero()
        };
        let indexes: Vec<_> = (0..pool.members.len()).filter(takes_part).collect();
        let members = || indexes.iter().map(|&index| &pool.members[index].candidate);
        if let Some((old, tier)) = before
            && (old.strategy, &old.tuning) == (pool.strategy, &pool.tuning)
            && members().eq(old.members_in(tier).map(|member| &member.candidate))
        {
            return Some(Self { indexes, picker: tier.picker.clone() });
        }
        let members = members().cloned().collect();
        let picker = Picker::new(pool.strategy, &pool.tuning, members, rand::random())?;
        before.inspect(|(_, tier)| picker.continue_from(&tier.picker));
        Some(Self { indexes, picker: Arc::new(picker) })
    }
}

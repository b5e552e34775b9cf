//! Evicts the failed servers at an address that another server claims. `address_claims` has the rule.

use super::{State, address_claims::Claim, entry::HealthState};
use crate::{
    model::ServerId,
    registry::clock::Now,
    store::{Eviction, ServerRecord},
};

impl State {
    /// The failed servers that lose their address if `claimant` claims it now.
    pub fn displaced_by(&self, claimant: &ServerRecord, now: Now) -> Vec<ServerId> {
        let claim = Claim { by: claimant.id.clone(), at: now.instant };
        let is_displaced =
            |id: &&ServerId| self.entries.get(id).is_some_and(|it| claim.displaces(it));
        self.address_claims.failed_at(&claimant.spec.url).filter(is_displaced).cloned().collect()
    }

    pub(super) fn claim_address(&mut self, claimant: &ServerRecord, now: Now) {
        let ServerRecord { id, spec, .. } = claimant;
        self.address_claims.record(&spec.url, Claim { by: id.clone(), at: now.instant });
        if let Some(entry) = self.entries.get_mut(id) {
            entry.claimed_at = Some(now.instant);
            entry.note_registration(now);
        }
        for displaced in self.displaced_by(claimant, now) {
            self.evict(&displaced, Eviction::address_taken(id, now.wall), now);
        }
    }

    pub fn evict(&mut self, id: &ServerId, eviction: Eviction, now: Now) {
        self.update(id, now, |entry| entry.health = HealthState::Evicted(eviction));
    }
}

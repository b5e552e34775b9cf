//! Deprecated names in [`crate::registry`].

#[deprecated(note = "use `upstream::Unavailable`")]
pub use crate::upstream::Unavailable;
use crate::{metrics, upstream};

#[deprecated(note = "use `upstream::Backend`")]
pub type Backend = upstream::Backend;

#[deprecated(note = "use `upstream::Destination`")]
pub type Destination<'a> = upstream::Destination<'a>;

#[deprecated(note = "use `upstream::AddressPolicy`")]
pub type Gate = upstream::AddressPolicy;

#[deprecated(note = "use `upstream::InFlight`")]
pub type InFlight = upstream::InFlight;

#[deprecated(note = "use `upstream::Affinity`")]
pub type Pin = upstream::Affinity;

#[deprecated(note = "use `upstream::Pool`")]
pub type Pool = upstream::Pool;

#[deprecated(note = "use `metrics::HistogramSnapshot`")]
pub type Reading = metrics::HistogramSnapshot;

#[deprecated(note = "use `upstream::Snapshot`")]
pub type Snapshot = upstream::Snapshot;

#[deprecated(note = "use `metrics::HistogramTotals`")]
pub type Totals = metrics::HistogramTotals;

#[deprecated(note = "use `upstream::PickRequest`")]
pub type Wish<'a> = upstream::PickRequest<'a>;

impl crate::registry::Registry {
    #[deprecated(note = "use `address_policy`")]
    pub fn gate(&self) -> std::sync::Arc<upstream::AddressPolicy> {
        self.address_policy()
    }
}

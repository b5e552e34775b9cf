//! What a strategy is, and what it is told.

use std::sync::Arc;

use dyn_clone::DynClone;
use http::HeaderName;

use super::{PickContext, Position};
use crate::model::{Labels, Weight};

/// A server as a strategy sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Identifies the server across changes to the list, and across processes.
    pub name: Arc<str>,
    pub weight: Weight,
    pub labels: Labels,
}

/// A way to choose among servers. See [`register`](super::register) for an example.
///
/// A strategy is built for one list of [`Member`]s: never empty, in the order of joining, and with
/// no weight of 0. It is built anew when the list changes. What changes from request to request, it
/// learns from the [`PickContext`].
///
/// Threads that pick at the same instant each use a clone, so it needs no locking of its own. Keep
/// large tables behind an [`Arc`].
pub trait Strategy: DynClone + Send + Sync {
    /// The index of an [eligible](PickContext::is_eligible) member, or `None` if there is none.
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize>;

    /// The words for an [`Explanation`](crate::model::Explanation).
    fn criterion(&self) -> Criterion {
        Criterion { rule: "The program's own strategy chose.", measure: "figure" }
    }

    /// The part of a request that [`PickContext::key`] is to hold.
    fn key_source(&self) -> Option<KeySource> {
        None
    }

    /// For a fixed rotation, the number of picks after which it repeats.
    fn cycle(&self) -> Option<u64> {
        None
    }

    /// What [`Self::restore`] needs in order to go on from here.
    fn save(&self) -> Position {
        Position::default()
    }

    /// Goes on from a saved position, which has been carried over to the present members. It may
    /// have come from a file, so any numbers may be in it.
    fn restore(&mut self, _position: &Position) {}
}

dyn_clone::clone_trait_object!(Strategy);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Criterion {
    /// How the choice is made, in a sentence.
    pub rule: &'static str,
    /// What the figures given to [`PickContext::note`] are.
    pub measure: &'static str,
}

/// The part of a request that a strategy keys on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// The 16 bytes of the client's address, an IPv4 one in its mapped form.
    ClientAddress,
    /// The path and the query, as sent.
    Uri,
    Header(HeaderName),
}

//! The interface that every strategy implements.

use dyn_clone::DynClone;
use http::HeaderName;

use super::{PickContext, Position};

/// A way to choose among servers. See [`register`](super::register) for an example.
///
/// A strategy is built for one list of [`Member`](super::Member)s, and is rebuilt when the list
/// changes. The list is never empty, is in the order in which the servers joined, and has no weight
/// of 0. Anything that changes from request to request comes from the [`PickContext`].
///
/// Threads that pick at the same instant each use their own clone, so a strategy needs no locking.
/// Keep large tables behind an [`Arc`](std::sync::Arc), so that clones are cheap.
pub trait Strategy: DynClone + Send + Sync {
    /// The index of an [eligible](PickContext::is_eligible) member, or `None` if there is none.
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize>;

    /// The text that describes this strategy in an [`Explanation`](crate::model::Explanation).
    fn criterion(&self) -> Criterion {
        Criterion { rule: "The program's own strategy chose.", measure: "figure" }
    }

    /// The part of a request that [`PickContext::key`] should return.
    fn key_source(&self) -> Option<KeySource> {
        None
    }

    /// For a fixed rotation, the number of picks after which it repeats.
    fn cycle(&self) -> Option<u64> {
        None
    }

    /// Returns the state that [`Self::restore`] needs to continue from here.
    fn save(&self) -> Position {
        Position::default()
    }

    /// Continues from a saved position, whose indexes already refer to the current members. The
    /// position may come from a file, so it can hold any numbers.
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
    /// The 16 bytes of the client's IP address. An IPv4 address is in its IPv6-mapped form.
    ClientAddress,
    /// The path and the query, as sent.
    Uri,
    Header(HeaderName),
}

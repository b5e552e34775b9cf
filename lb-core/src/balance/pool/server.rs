//! One of a pool's servers.

use std::sync::Arc;

use crate::{
    balance::Member,
    model::{Labels, Weight},
};

/// A name, and whatever the program needs in order to use the server, such as an address.
#[derive(Clone, Debug)]
pub struct Server<T> {
    pub(super) member: Member,
    pub(super) backup: bool,
    value: T,
}

impl<T> Server<T> {
    /// A server of weight 1. Hash strategies and saved rotations identify it by `name`.
    pub fn new(name: impl Into<Arc<str>>, value: T) -> Self {
        let member =
            Member { name: name.into(), weight: Weight::default(), labels: Labels::default() };
        Self { member, backup: false, value }
    }

    /// Sets the weight. A server of weight 0 is never picked.
    #[must_use]
    pub fn weight(mut self, weight: Weight) -> Self {
        self.member.weight = weight;
        self
    }

    /// Sets labels, which a custom strategy can read.
    #[must_use]
    pub fn labels(mut self, labels: Labels) -> Self {
        self.member.labels = labels;
        self
    }

    /// A backup is picked only when no primary server is eligible.
    #[must_use]
    pub fn backup(self, backup: bool) -> Self {
        Self { backup, ..self }
    }

    pub fn name(&self) -> &str {
        &self.member.name
    }

    pub fn value(&self) -> &T {
        &self.value
    }
}

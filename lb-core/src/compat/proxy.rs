//! Deprecated names in [`crate::proxy`].

use crate::{
    model::ListenerView,
    proxy::{Listener, Proxy},
};

#[deprecated(note = "use `Listener`")]
pub type Entrance = Listener;

impl Proxy {
    #[deprecated(note = "use `set_listeners`")]
    pub fn set_entrances(&self, entrances: Vec<Listener>) {
        self.set_listeners(entrances);
    }

    #[deprecated(note = "use `listeners`")]
    pub fn entrances(&self) -> Vec<ListenerView> {
        self.listeners()
    }
}

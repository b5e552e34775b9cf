//! Deprecated names in [`crate::proxy`].

use std::net::IpAddr;

use crate::{
    model::ListenerView,
    proxy::{Listener, Proxy, client_prefix},
};

#[deprecated(note = "use `Listener`")]
pub type Entrance = Listener;

#[deprecated(note = "use `client_prefix`")]
pub fn subscriber(address: IpAddr) -> IpAddr {
    client_prefix(address)
}

impl Proxy {
    #[deprecated(note = "use `dropped_access_records`")]
    pub fn unlogged(&self) -> u64 {
        self.dropped_access_records()
    }

    #[deprecated(note = "use `set_listeners`")]
    pub fn set_entrances(&self, entrances: Vec<Listener>) {
        self.set_listeners(entrances);
    }

    #[deprecated(note = "use `listeners`")]
    pub fn entrances(&self) -> Vec<ListenerView> {
        self.listeners()
    }
}

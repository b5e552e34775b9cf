//! Uses each released type alias, because cargo-semver-checks does not check aliases.
//! `config::Fields` is in `reexports.rs`.

#![allow(deprecated, reason = "the released names are under test")]

use std::{collections::HashSet, io, net::SocketAddr, pin::Pin};

use lb_core::model::{PoolName, ServerUrl};

#[test]
fn each_alias_names_its_released_type() {
    type Lookup = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;
    let _: Option<Lookup> = None::<lb_core::net::Lookup>;
    let _: HashSet<(PoolName, ServerUrl)> = lb_core::registry::Addresses::new();
}

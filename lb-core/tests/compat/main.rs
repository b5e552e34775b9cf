//! What was written for a released version still works. A release's fixtures are never edited.

#![cfg(test)]

mod aliases;
mod reexports;
#[path = "../support/releases.rs"]
mod releases;

use std::fs;

use lb_core::config::Config;

/// The released manual's Rust examples. They are compiled, and never run.
#[allow(deprecated, unused, clippy::all, reason = "they cannot be edited")]
mod examples_0_1_0 {
    include!("0.1.0/examples.rs");
}

#[test]
fn every_released_config_example_loads() {
    for file in releases::fixtures("configs").iter().flat_map(|folder| releases::entries(folder)) {
        Config::parse(&fs::read(&file).unwrap())
            .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    }
}

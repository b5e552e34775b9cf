//! What was written for a released version still works. A release's fixtures are never edited.

#![cfg(test)]

mod help;
#[path = "../../../lb-core/tests/support/releases.rs"]
mod releases;
mod wrappers;

use stub_sdk::Drill;

/// The released manual's Rust examples. They are compiled, and never run.
#[allow(deprecated, unused, unnameable_test_items, clippy::all, reason = "they cannot be edited")]
mod examples_0_1_0 {
    include!("0.1.0/examples.rs");
}

#[test]
fn every_released_drill_loads() {
    for file in releases::fixtures("drills").iter().flat_map(|folder| releases::entries(folder)) {
        Drill::find(&file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    }
}

#[test]
fn stubctl_keeps_every_released_subcommand_flag_and_variable() {
    for fixture in releases::fixtures("help.txt") {
        help::assert_keeps_options(env!("CARGO_BIN_EXE_stubctl"), &fixture);
    }
}

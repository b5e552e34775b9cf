//! The API, the metrics and the command line still offer everything that a release did.
//!
//! `scripts/write-compat-fixtures` wrote the fixtures in `tests/compat`. They are never edited.

#[path = "../../../../stub-sdk/tests/compat/help.rs"]
mod help;
mod metrics;
mod openapi;
mod released_binary;
#[path = "../../../../lb-core/tests/support/releases.rs"]
mod releases;

use std::{fs, path::Path};

use crate::support::PROGRAM;

#[test]
fn every_released_subcommand_and_flag_is_still_there() {
    for fixture in releases::fixtures("help.txt") {
        help::assert_keeps_options(PROGRAM, &fixture);
    }
}

/// All the Rust code under `path`.
fn source_text(path: &Path) -> String {
    if path.is_dir() {
        releases::entries(path).iter().map(|entry| source_text(entry)).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        fs::read_to_string(path).unwrap()
    } else {
        String::new()
    }
}

/// `--help` does not list the variables, so this looks for each name as a string in the source.
#[test]
fn every_released_variable_is_still_named_in_the_source() {
    let app = Path::new(env!("CARGO_MANIFEST_DIR"));
    let source = source_text(&app.join("src")) + &source_text(&app.join("../stub-sdk/src"));
    for fixture in releases::fixtures("variables.txt") {
        for variable in fs::read_to_string(fixture).unwrap().lines() {
            assert!(source.contains(&format!("\"{variable}\"")), "{variable} is gone");
        }
    }
}

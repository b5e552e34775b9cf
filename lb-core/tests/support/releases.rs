//! Finds the fixtures that `scripts/write-compat-fixtures` wrote for the crate under test.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The fixture called `name` of every release, such as `tests/compat/0.1.0/help.txt`.
pub fn fixtures(name: &str) -> Vec<PathBuf> {
    let folders = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/compat"));
    let releases = folders.into_iter().filter(|path| path.is_dir());
    let fixtures = Vec::from_iter(releases.map(|release| release.join(name)));
    assert!(!fixtures.is_empty(), "no release has fixtures");
    fixtures
}

pub fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

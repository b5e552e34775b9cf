//! Parses a drill's YAML, and validates all of it before anything is started.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use lb_input::{FieldError, FileError, FileErrorExt, decode_text, read_at_most, yaml};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Drill, argument::invalid, expect::Expectation, step::Step};
use crate::{Error, MAX_STUBS, StubId};

const MAX_BYTES: usize = 64 * 1024;
const TOO_LARGE: &str = "a drill is at most 64 KiB; split it";
const MAX_STEPS: usize = 500;
/// Allows any drill without aliases, and one whose every step repeats a large anchor.
const MAX_EXPANDED: yaml::Size =
    yaml::Size { values: 100_000, mappings: 25_000, text_bytes: 4 * 1024 * 1024 };

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `name` and `steps`")]
struct Script {
    name: Option<String>,
    about: Option<String>,
    pool: Option<Map<String, Value>>,
    steps: Option<Vec<Value>>,
}

/// A drill's file name and text, kept so that an error can name its line.
#[derive(Clone, Debug)]
pub(super) struct Source {
    file: Option<PathBuf>,
    yaml: Arc<str>,
}

impl Source {
    fn error(&self, error: FileError) -> Error {
        Error::invalid(match &self.file {
            Some(file) => error.in_file(file),
            None => error,
        })
    }

    /// An error at the line of `path`, such as `pool.health.interval`.
    pub fn error_at(&self, path: &str, message: String) -> Error {
        self.error(FileError::new(message).at_line(yaml::line_of(&self.yaml, path)))
    }

    fn parse(self) -> Result<Drill, Error> {
        let script = yaml::Measured::new(&self.yaml, MAX_EXPANDED).and_then(|it| it.parse());
        let script: Option<Script> = script.map_err(|error| self.error(error))?;
        let Script { name, about, pool, steps } = script.unwrap_or_default();
        let steps = steps.filter(|steps| (1..=MAX_STEPS).contains(&steps.len()));
        let message = || self.error_at("steps", format!("a drill has 1 to {MAX_STEPS} steps"));
        let (steps, mut stubs) = (steps.ok_or_else(message)?, StubSet::default());
        let steps = steps.iter().enumerate().map(|(index, step)| {
            let step = Step::parse(step)
                .and_then(|step| stubs.apply(&step).map_err(invalid).map(|()| step));
            step.map_err(|FieldError { field, message }| {
                let location = format!("step {}: {field}", index + 1);
                let message = format!("{}: {message}", location.trim_end_matches(": "));
                self.error_at(&format!("steps[{index}].{field}"), message)
            })
        });
        let line = |text: String| text.trim().replace(char::is_control, " ");
        Ok(Drill {
            steps: steps.collect::<Result<_, _>>()?,
            name: name.map_or_else(|| "drill".to_owned(), line),
            about: about.map(line).unwrap_or_default(),
            pool: pool.unwrap_or_default(),
            source: self,
        })
    }
}

pub(super) fn read(path: &Path) -> Result<Drill, Error> {
    let file_error = |error: FileError| Error::invalid(error.in_file(path));
    let bytes = read_at_most(path, MAX_BYTES)
        .map_err(|error| file_error(FileError::unreadable(&error, TOO_LARGE)))?;
    let yaml = decode_text(&bytes).map_err(|error| file_error(FileError::new(error)))?;
    Source { file: Some(path.to_owned()), yaml: yaml.into() }.parse()
}

impl FromStr for Drill {
    type Err = Error;

    fn from_str(yaml: &str) -> Result<Self, Error> {
        if yaml.len() > MAX_BYTES {
            return Err(Error::invalid(TOO_LARGE));
        }
        Source { file: None, yaml: yaml.trim_start_matches('\u{feff}').into() }.parse()
    }
}

/// The simulated state after the steps so far: which stubs are alive, and whether a load has
/// started.
#[derive(Default)]
struct StubSet {
    is_alive: HashMap<StubId, bool>,
    has_load: bool,
}

impl StubSet {
    fn apply(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Spawn(names) => {
                if let Some(duplicate) =
                    names.iter().find(|&name| self.is_alive.insert(name.clone(), true).is_some())
                {
                    return Err(format!(
                        "there is a stub {duplicate} already; choose another name"
                    ));
                }
                if self.is_alive.len() > MAX_STUBS {
                    return Err(format!(
                        "that makes more than {MAX_STUBS} stubs; remove some first"
                    ));
                }
            }
            Step::Load { .. } => self.has_load = true,
            Step::Wait(_) => {}
            Step::Break(name, _) | Step::Set(name, _) => {
                let is_alive = self.find(name)?;
                if !*is_alive {
                    return Err(format!("{name} has crashed; mend it first"));
                }
                *is_alive = !matches!(step, Step::Break(_, None));
            }
            Step::Mend(name) => *self.find(name)? = true,
            Step::Drain(name) => self.find(name).map(drop)?,
            Step::Remove(name) => {
                self.find(name)?;
                self.is_alive.remove(name);
            }
            Step::Expect(Expectation::Rotation { stubs, .. }) => {
                stubs.iter().try_for_each(|name| self.find(name).map(drop))?;
            }
            Step::Expect(_) if self.has_load => {}
            Step::Expect(_) => {
                return Err(
                    "there are no requests to judge; add a `load` step before it".to_owned()
                );
            }
        }
        Ok(())
    }

    fn find(&mut self, name: &StubId) -> Result<&mut bool, String> {
        self.is_alive
            .get_mut(name)
            .ok_or(format!("there is no stub {name} by then; spawn it first"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_rejected_with_its_step_and_its_fix() {
        for (steps, message) in [
            ("", "1 to 500 steps"),
            ("spawn: a, brake: a", "step 2: unknown key \"brake\"; did you mean `break`?"),
            ("spawn: 3", "cannot name a stub"),
            ("spawn: [a, a]", "a stub a already"),
            ("break: a", "spawn it first"),
            ("spawn: a, break: a, set: {stub: a, status: 500}", "mend it first"),
            ("spawn: a, break: {stub: a}", "what changes"),
            ("spawn: a, break: {stub: a, dealy: 1s}", "did you mean `delay`?"),
            ("spawn: a, break: {stubb: a, delay: 1s}", "did you mean `stub`?"),
            ("wait: 10", "write 10s for seconds or 10ms"),
            ("load: {rate: 0}", "from 1 to 50000"),
            ("load: {path: /real}", "its own pool"),
            ("expect: {failed: 0}", "add a `load` step"),
            ("spawn: a, expect: {}", "one of `in`"),
            ("spawn: a, expect: {in: a, out: a}", "one of `in`"),
            ("load: null, expect: {failed: 0, within: 1s}", "one of `in`"),
        ] {
            let error = format!("steps: [{steps}]").parse::<Drill>().unwrap_err().to_string();
            assert!(error.contains(message), "{steps}: {error}");
        }
    }

    fn from_file(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("mine.yaml");
        std::fs::write(&path, bytes).unwrap();
        let steps =
            Drill::find(&path).map(|drill| drill.steps.iter().map(Step::to_string).collect());
        steps.map_err(|error| {
            error.to_string().replace(&format!("{}/", folder.path().display()), "")
        })
    }

    const CLEAN: &str =
        "pool:\nsteps:\n  - spawn: &a a\n  - load:\n  - set:\n      stub: *a\n      delay: 1s\n";

    #[test]
    fn the_way_an_editor_saved_the_file_makes_no_difference() {
        let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
        let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [CLEAN.into(), marked.into_bytes(), utf16] {
            assert_eq!(
                from_file(bytes).unwrap(),
                ["spawn a", "send 100 requests a second", "set a: delay 1s"]
            );
        }
    }

    #[test]
    fn a_misspelt_key_is_shown_with_its_file_its_line_and_the_nearest_key() {
        for (right, wrong, location) in [
            ("pool", "pol", "mine.yaml:1: "),
            ("load", "lod", "mine.yaml:4: step 2: "),
            ("delay", "dealy", "mine.yaml:7: step 3: set.dealy: "),
        ] {
            let expected = format!("{location}unknown key {wrong:?}; did you mean `{right}`?");
            assert_eq!(from_file(CLEAN.replace(right, wrong)), Err(expected));
        }
    }

    #[test]
    fn a_file_that_is_too_large_too_deep_or_has_too_many_aliases_is_rejected() {
        let level = |n| format!("&l{n} [{}]", vec![format!("*l{}", n - 1); 10].join(", "));
        let aliases = Vec::from_iter((1..30).map(level)).join(", ");
        for (text, message) in [
            (" ".repeat(MAX_BYTES + 1), "at most 64 KiB"),
            (format!("steps: {}", "[".repeat(60_000)), "nested or repeated too much"),
            (
                format!("steps: [&l0 {}, {aliases}]", "ha".repeat(20_000)),
                "nested or repeated too much",
            ),
        ] {
            let error = from_file(text).unwrap_err();
            assert!(error.contains(message), "{error}");
        }
    }
}

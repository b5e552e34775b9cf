//! A drill's YAML, checked as a whole before anything is started.

use std::{collections::HashMap, fmt, fs::File, io::Read, path::Path, str::FromStr};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::{Drill, expect::Expectation};
use crate::{Behaviour, Change, Delay, Error, Load, MAX_STUBS, StubId};

const LARGEST: usize = 64 * 1024;
const MOST_STEPS: usize = 500;
/// Leaves room in a stub's id for the pool's name.
const LONGEST_NAME: usize = 20;

#[derive(Clone, Debug)]
pub(super) enum Step {
    Spawn(Vec<StubId>),
    /// With no `duration`, it runs until the next load or the end.
    Load {
        load: Load,
        is_timed: bool,
    },
    Wait(Delay),
    /// With no change, it is a crash.
    Break(StubId, Option<Change>),
    Set(StubId, Change),
    Mend(StubId),
    Drain(StubId),
    Remove(StubId),
    Expect(Expectation),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `name` and `steps`")]
struct Script {
    name: Option<String>,
    about: Option<String>,
    pool: Option<Map<String, Value>>,
    steps: Vec<Value>,
}

pub(super) fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| Error::invalid(format!("cannot be read ({})", error.kind())))?;
    String::from_utf8(bytes).map_err(|_| Error::invalid("is not UTF-8; save it as that"))
}

impl FromStr for Drill {
    type Err = Error;

    fn from_str(yaml: &str) -> Result<Self, Error> {
        if yaml.len() > LARGEST {
            return Err(Error::invalid("a drill is at most 64 KiB"));
        }
        let options = serde_saphyr::options! { with_snippet: false, strict_booleans: true };
        let script: Script =
            serde_saphyr::from_str_with_options(yaml.trim_start_matches('\u{feff}'), options)
                .map_err(Error::invalid)?;
        if !(1..=MOST_STEPS).contains(&script.steps.len()) {
            return Err(Error::invalid(format!("a drill has 1 to {MOST_STEPS} steps")));
        }
        let mut cast = Cast::default();
        let steps = (1..).zip(script.steps).map(|(number, step)| {
            let step = Step::parse(step).and_then(|step| cast.follow(&step).map(|()| step));
            step.map_err(|problem| Error::invalid(format!("step {number}: {problem}")))
        });
        let line = |text: String| text.trim().replace(char::is_control, " ");
        Ok(Self {
            steps: steps.collect::<Result<_, _>>()?,
            name: script.name.map_or_else(|| "drill".to_owned(), line),
            about: script.about.map(line).unwrap_or_default(),
            pool: script.pool.unwrap_or_default(),
        })
    }
}

impl Step {
    fn parse(step: Value) -> Result<Self, String> {
        const VERBS: &str = "spawn, load, wait, break, set, mend, drain, remove or expect";
        let only =
            step.as_object().filter(|keys| keys.len() == 1).and_then(|keys| keys.iter().next());
        let (verb, argument) =
            only.ok_or(format!("write one key, like `wait: 1s`; use {VERBS}"))?;
        Ok(match verb.as_str() {
            "spawn" => Self::Spawn(names(argument)?),
            "load" if argument.get("path").or(argument.get("host")).is_some() => {
                return Err(
                    "a drill's load goes to its own pool; leave out `path` and `host`".to_owned()
                );
            }
            "load" if argument.is_null() => Self::Load { load: Load::default(), is_timed: false },
            "load" => {
                Self::Load { load: typed(argument)?, is_timed: argument.get("duration").is_some() }
            }
            "wait" => Self::Wait(typed(argument)?),
            "break" if !argument.is_object() => Self::Break(name(argument)?, None),
            "break" => {
                stub_and_change(argument).map(|(stub, change)| Self::Break(stub, Some(change)))?
            }
            "set" => stub_and_change(argument).map(|(stub, change)| Self::Set(stub, change))?,
            "mend" => Self::Mend(name(argument)?),
            "drain" => Self::Drain(name(argument)?),
            "remove" => Self::Remove(name(argument)?),
            "expect" => Self::Expect(Expectation::parse(argument)?),
            other => return Err(format!("{other:?} is not a step; use {VERBS}")),
        })
    }

    pub fn rate(&self) -> Option<u32> {
        let Self::Load { load, .. } = self else { return None };
        Some(load.rate.get())
    }
}

pub(super) fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    T::deserialize(value).map_err(|error| error.to_string())
}

fn name(value: &Value) -> Result<StubId, String> {
    let name =
        value.as_str().filter(|name| name.len() <= LONGEST_NAME).and_then(|name| name.parse().ok());
    name.ok_or(format!("{value} cannot name a stub; use a word of up to {LONGEST_NAME} letters and digits, like `a`"))
}

/// One name, or a list of them.
pub(super) fn names(value: &Value) -> Result<Vec<StubId>, String> {
    match value.as_array() {
        Some(list) if !list.is_empty() => list.iter().map(name).collect(),
        _ => Ok(vec![name(value)?]),
    }
}

fn stub_and_change(argument: &Value) -> Result<(StubId, Change), String> {
    let mut keys = argument.as_object().cloned().unwrap_or_default();
    match keys.remove("stub") {
        Some(stub) if !keys.is_empty() => Ok((name(&stub)?, typed(&keys.into())?)),
        _ => Err("name a stub and what changes, like {stub: a, delay: 2s}".to_owned()),
    }
}

/// What the steps so far have left: whether each stub is alive, and whether there is a load.
#[derive(Default)]
struct Cast {
    is_alive: HashMap<StubId, bool>,
    has_load: bool,
}

impl Cast {
    fn follow(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Spawn(names) => {
                if let Some(twice) =
                    names.iter().find(|&name| self.is_alive.insert(name.clone(), true).is_some())
                {
                    return Err(format!("there is a stub {twice} already; choose another name"));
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
            Step::Expect(Expectation::Standing { stubs, .. }) => {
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

pub(super) fn listed(names: &[StubId]) -> String {
    names.iter().map(StubId::as_str).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let effect = |change: &Change| change.clone().applied_to(&Behaviour::default());
        match self {
            Self::Spawn(names) => write!(f, "spawn {}", listed(names)),
            Self::Load { load, is_timed } => {
                write!(f, "send {} requests a second", load.rate)?;
                if *is_timed { write!(f, " for {}", load.duration) } else { Ok(()) }
            }
            Self::Wait(time) => write!(f, "wait {time}"),
            Self::Break(name, None) => write!(f, "crash {name}"),
            Self::Break(name, Some(change)) => write!(f, "break {name}: {}", effect(change)),
            Self::Set(name, change) => write!(f, "set {name}: {}", effect(change)),
            Self::Mend(name) => write!(f, "mend {name}"),
            Self::Drain(name) => write!(f, "drain {name}"),
            Self::Remove(name) => write!(f, "remove {name}"),
            Self::Expect(expectation) => write!(f, "expect {expectation}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_refused_with_its_step_and_its_fix() {
        for (steps, advice) in [
            ("", "1 to 500 steps"),
            ("spawn: a, brake: a", "step 2: \"brake\" is not a step"),
            ("spawn: 3", "cannot name a stub"),
            ("spawn: [a, a]", "a stub a already"),
            ("break: a", "spawn it first"),
            ("spawn: a, break: a, set: {stub: a, status: 500}", "mend it first"),
            ("spawn: a, break: {stub: a}", "what changes"),
            ("spawn: a, break: {stub: a, dealy: 1s}", "unknown field `dealy`"),
            ("wait: 10", "needs a unit"),
            ("load: {rate: 0}", "from 1 to 50000"),
            ("load: {path: /real}", "its own pool"),
            ("expect: {failed: 0}", "add a `load` step"),
            ("spawn: a, expect: {}", "one of `in`"),
            ("spawn: a, expect: {in: a, out: a}", "one of `in`"),
            ("load: null, expect: {failed: 0, within: 1s}", "one of `in`"),
        ] {
            let error = format!("steps: [{steps}]").parse::<Drill>().unwrap_err().to_string();
            assert!(error.contains(advice), "{steps}: {error}");
        }
    }
}

//! One step of a drill: reading it, and saying what it does.

use std::fmt;

use lb_input::{FieldError, InvalidValue, closest_match, unknown_key};
use serde_json::Value;

use super::{
    argument::{listed, name, names, slip, typed},
    expect::Expectation,
};
use crate::{Behaviour, Change, Delay, Load, StubId};

const VERBS: [&str; 9] =
    ["spawn", "load", "wait", "break", "set", "mend", "drain", "remove", "expect"];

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

impl Step {
    /// An error's field is the way to the slip from the step, like `break.delay`.
    pub fn parse(step: &Value) -> Result<Self, FieldError> {
        let only =
            step.as_object().filter(|keys| keys.len() == 1).and_then(|keys| keys.iter().next());
        let advice = || slip(format!("write one key, like `wait: 1s`; use {}", VERBS.join(", ")));
        let (verb, argument) = only.ok_or_else(advice)?;
        Self::of(verb, argument).map_err(|error| match (&*error.field, VERBS.contains(&&**verb)) {
            (_, false) => error,
            ("", _) => FieldError { field: verb.clone(), ..error },
            (inner, _) => FieldError { field: format!("{verb}.{inner}"), ..error },
        })
    }

    fn of(verb: &str, argument: &Value) -> Result<Self, FieldError> {
        Ok(match verb {
            "spawn" => Self::Spawn(names(argument)?),
            "load" if argument.get("path").or(argument.get("host")).is_some() => {
                return Err(slip(
                    "a drill's load goes to its own pool; leave out `path` and `host`",
                ));
            }
            "load" => Self::Load {
                load: typed::<Option<Load>>(argument)?.unwrap_or_default(),
                is_timed: argument.get("duration").is_some(),
            },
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
            other => return Err(slip(unknown_key(other, &VERBS))),
        })
    }

    pub fn rate(&self) -> Option<u32> {
        let Self::Load { load, .. } = self else { return None };
        Some(load.rate.get())
    }
}

fn stub_and_change(argument: &Value) -> Result<(StubId, Change), FieldError> {
    let mut keys = argument.as_object().cloned().unwrap_or_default();
    let stub = keys.remove("stub");
    let misspelt =
        keys.keys().find(|key| *key != "status" && closest_match(key, &["stub"]).is_some());
    match (stub, misspelt) {
        (Some(stub), _) if !keys.is_empty() => Ok((name(&stub)?, typed(&keys.into())?)),
        (None, Some(key)) => Err(InvalidValue::new(unknown_key(key, &["stub"])).in_field(key)),
        _ => Err(slip("name a stub and what changes, like {stub: a, delay: 2s}")),
    }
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

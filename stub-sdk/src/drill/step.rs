//! Parses and describes one step of a drill.

use std::fmt;

use lb_input::{FieldError, InvalidValue, closest_match, unknown_key};
use serde_json::Value;

use super::{
    argument::{deserialize, invalid, join_names, parse_name, parse_names},
    expect::Expectation,
};
use crate::{Behaviour, Change, Delay, Load, StubId};

const VERBS: [&str; 9] =
    ["spawn", "load", "wait", "break", "set", "mend", "drain", "remove", "expect"];

#[derive(Clone, Debug)]
pub(super) enum Step {
    Spawn(Vec<StubId>),
    /// Without a `duration`, the load runs until the next load or the end of the drill.
    Load {
        load: Load,
        is_timed: bool,
    },
    Wait(Delay),
    /// Without a change, the stub is killed.
    Break(StubId, Option<Change>),
    Set(StubId, Change),
    Mend(StubId),
    Drain(StubId),
    Remove(StubId),
    Expect(Expectation),
}

impl Step {
    /// An error's field is the path of the mistake within the step, such as `break.delay`.
    pub fn parse(step: &Value) -> Result<Self, FieldError> {
        let only =
            step.as_object().filter(|keys| keys.len() == 1).and_then(|keys| keys.iter().next());
        let usage = || invalid(format!("write one key, like `wait: 1s`; use {}", VERBS.join(", ")));
        let (verb, argument) = only.ok_or_else(usage)?;
        Self::from_verb(verb, argument).map_err(|error| {
            match (&*error.field, VERBS.contains(&&**verb)) {
                (_, false) => error,
                ("", _) => FieldError { field: verb.clone(), ..error },
                (inner, _) => FieldError { field: format!("{verb}.{inner}"), ..error },
            }
        })
    }

    fn from_verb(verb: &str, argument: &Value) -> Result<Self, FieldError> {
        Ok(match verb {
            "spawn" => Self::Spawn(parse_names(argument)?),
            "load" if argument.get("path").or(argument.get("host")).is_some() => {
                return Err(invalid(
                    "a drill's load goes to its own pool; leave out `path` and `host`",
                ));
            }
            "load" => Self::Load {
                load: deserialize::<Option<Load>>(argument)?.unwrap_or_default(),
                is_timed: argument.get("duration").is_some(),
            },
            "wait" => Self::Wait(deserialize(argument)?),
            "break" if !argument.is_object() => Self::Break(parse_name(argument)?, None),
            "break" => {
                stub_and_change(argument).map(|(stub, change)| Self::Break(stub, Some(change)))?
            }
            "set" => stub_and_change(argument).map(|(stub, change)| Self::Set(stub, change))?,
            "mend" => Self::Mend(parse_name(argument)?),
            "drain" => Self::Drain(parse_name(argument)?),
            "remove" => Self::Remove(parse_name(argument)?),
            "expect" => Self::Expect(Expectation::parse(argument)?),
            other => return Err(invalid(unknown_key(other, &VERBS))),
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
        (Some(stub), _) if !keys.is_empty() => Ok((parse_name(&stub)?, deserialize(&keys.into())?)),
        (None, Some(key)) => Err(InvalidValue::new(unknown_key(key, &["stub"])).in_field(key)),
        _ => Err(invalid("name a stub and what changes, like {stub: a, delay: 2s}")),
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let effect = |change: &Change| change.clone().applied_to(&Behaviour::default());
        match self {
            Self::Spawn(names) => write!(f, "spawn {}", join_names(names)),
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

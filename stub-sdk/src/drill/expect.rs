//! The `expect` step: its parser and its checks.

use std::{fmt, str::FromStr};

use lb_input::{FieldError, deserialize_from_str, parse_integer};
use serde::Deserialize;
use serde_json::Value;

use super::argument::{deserialize, invalid, join_names, parse_names};
use crate::{Delay, Error, LoadReport, Percent, StubId, load::format_millis};

#[derive(Clone, Debug)]
pub(super) enum Expectation {
    /// The stubs must reach `state` before `within` has passed, and then stay in it for `hold_for`.
    Rotation {
        stubs: Vec<StubId>,
        state: RotationState,
        within: Delay,
        hold_for: Delay,
    },
    Requests {
        failed: Option<FailureLimit>,
        p99: Option<Delay>,
    },
}

/// Whether the balancer sends requests to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RotationState {
    In,
    Out,
    Evicted,
}

impl RotationState {
    /// `server` is the admin API's JSON for the server. A half-open breaker counts as out.
    pub fn matches(self, server: &Value) -> bool {
        match self {
            Self::In => server["state"] == "healthy" && server["breaker"] == "closed",
            Self::Out => server["state"] != "healthy" || server["breaker"] != "closed",
            Self::Evicted => server["state"] == "evicted",
        }
    }
}

/// The most requests that may fail.
#[derive(Clone, Copy, Debug)]
pub(super) enum FailureLimit {
    Count(u64),
    Share(Percent),
}

impl FromStr for FailureLimit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.contains('%') {
            return text.parse().map(Self::Share);
        }
        parse_integer(text)
            .map(Self::Count)
            .ok_or_else(|| Error::invalid("`failed` is a count like 0, or a share like 1%"))
    }
}

deserialize_from_str!(FailureLimit, deserialize_any, "a count or a share", u64);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as {out: a, within: 2s}")]
struct Keys {
    r#in: Option<Value>,
    out: Option<Value>,
    evicted: Option<Value>,
    within: Option<Delay>,
    r#for: Option<Delay>,
    failed: Option<FailureLimit>,
    p99: Option<Delay>,
}

impl Expectation {
    pub fn parse(argument: &Value) -> Result<Self, FieldError> {
        let Keys { r#in, out, evicted, within, r#for, failed, p99 } = deserialize(argument)?;
        let named = [
            (r#in, RotationState::In),
            (out, RotationState::Out),
            (evicted, RotationState::Evicted),
        ];
        let named: Vec<_> =
            named.into_iter().filter_map(|(stubs, state)| Some((stubs?, state))).collect();
        match (&named[..], failed.is_some() || p99.is_some()) {
            ([(stubs, state)], false) => Ok(Self::Rotation {
                stubs: parse_names(stubs)?,
                state: *state,
                within: within.unwrap_or_default(),
                hold_for: r#for.unwrap_or_default(),
            }),
            ([], true) if within.or(r#for).is_none() => Ok(Self::Requests { failed, p99 }),
            _ => Err(invalid(
                "use one of `in`, `out` or `evicted`, with `within` and `for`; or else `failed` and `p99`",
            )),
        }
    }
}

/// Describes the measured results. The description is an `Err` if a limit is exceeded.
pub(super) fn check_requests(
    requests: &LoadReport,
    failed: Option<FailureLimit>,
    p99: Option<Delay>,
) -> Result<String, String> {
    let measured = format!(
        "{} of {} failed, p99 {}",
        requests.failed,
        requests.ended,
        format_millis(requests.p99_ms)
    );
    let failures_ok = failed.is_none_or(|limit| match limit {
        FailureLimit::Count(count) => requests.failed <= count,
        FailureLimit::Share(share) => {
            requests.failed as f64 <= share.fraction() * requests.ended as f64
        }
    });
    let latency_ok = p99.is_none_or(|limit| requests.p99_ms <= limit.get().as_secs_f64() * 1000.0);
    match requests.ended {
        0 => Err("no request was sent; add a `wait` before this step".to_owned()),
        _ if failures_ok && latency_ok => Ok(measured),
        _ => Err(measured),
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let timed =
            |keyword, time: &Delay| (!time.get().is_zero()).then(|| format!("{keyword} {time}"));
        let parts = match self {
            Self::Rotation { stubs, state, within, hold_for } => {
                let state = match state {
                    RotationState::In => "in rotation",
                    RotationState::Out => "out of rotation",
                    RotationState::Evicted => "evicted",
                };
                vec![
                    Some(format!("{} {state}", join_names(stubs))),
                    timed("within", within),
                    timed("for", hold_for),
                ]
            }
            Self::Requests { failed, p99 } => vec![
                failed.map(|limit| match limit {
                    FailureLimit::Count(0) => "no failed request".to_owned(),
                    FailureLimit::Count(count) => format!("at most {count} failed"),
                    FailureLimit::Share(share) => format!("at most {share} failed"),
                }),
                failed.and(*p99).map(|_| "and".to_owned()),
                p99.map(|limit| format!("p99 within {limit}")),
            ],
        };
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

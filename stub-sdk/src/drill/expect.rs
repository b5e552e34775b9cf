//! What a drill can expect, and whether it is so.

use std::{fmt, str::FromStr};

use lb_input::{FieldError, deserialize_from_str, parse_integer};
use serde::Deserialize;
use serde_json::Value;

use super::argument::{listed, names, slip, typed};
use crate::{Delay, Error, LoadReport, Percent, StubId, load::brief};

#[derive(Clone, Debug)]
pub(super) enum Expectation {
    /// It comes true `within` one time, and then `lasts` for another.
    Standing {
        stubs: Vec<StubId>,
        standing: Standing,
        within: Delay,
        lasts: Delay,
    },
    Requests {
        failed: Option<Failed>,
        p99: Option<Delay>,
    },
}

/// A server's place in the rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    In,
    Out,
    Evicted,
}

impl Standing {
    /// `server` is as the API shows it. A half-open breaker counts as out.
    pub fn fits(self, server: &Value) -> bool {
        match self {
            Self::In => server["state"] == "healthy" && server["breaker"] == "closed",
            Self::Out => server["state"] != "healthy" || server["breaker"] != "closed",
            Self::Evicted => server["state"] == "evicted",
        }
    }
}

/// The most requests that may fail.
#[derive(Clone, Copy, Debug)]
pub(super) enum Failed {
    Count(u64),
    Share(Percent),
}

impl FromStr for Failed {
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

deserialize_from_str!(Failed, deserialize_any, "a count or a share", u64);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as {out: a, within: 2s}")]
struct Keys {
    r#in: Option<Value>,
    out: Option<Value>,
    evicted: Option<Value>,
    within: Option<Delay>,
    r#for: Option<Delay>,
    failed: Option<Failed>,
    p99: Option<Delay>,
}

impl Expectation {
    pub fn parse(argument: &Value) -> Result<Self, FieldError> {
        let Keys { r#in, out, evicted, within, r#for, failed, p99 } = typed(argument)?;
        let named = [(r#in, Standing::In), (out, Standing::Out), (evicted, Standing::Evicted)];
        let named: Vec<_> =
            named.into_iter().filter_map(|(stubs, standing)| Some((stubs?, standing))).collect();
        match (&named[..], failed.is_some() || p99.is_some()) {
            ([(stubs, standing)], false) => Ok(Self::Standing {
                stubs: names(stubs)?,
                standing: *standing,
                within: within.unwrap_or_default(),
                lasts: r#for.unwrap_or_default(),
            }),
            ([], true) if within.or(r#for).is_none() => Ok(Self::Requests { failed, p99 }),
            _ => Err(slip(
                "use one of `in`, `out` or `evicted`, with `within` and `for`; or else `failed` and `p99`",
            )),
        }
    }
}

/// What was found, as an error if it is more than is allowed.
pub(super) fn judge(
    requests: &LoadReport,
    failed: Option<Failed>,
    p99: Option<Delay>,
) -> Result<String, String> {
    let found =
        format!("{} of {} failed, p99 {}", requests.failed, requests.ended, brief(requests.p99_ms));
    let few_failed = failed.is_none_or(|most| match most {
        Failed::Count(count) => requests.failed <= count,
        Failed::Share(share) => requests.failed as f64 <= share.fraction() * requests.ended as f64,
    });
    let quick = p99.is_none_or(|most| requests.p99_ms <= most.get().as_secs_f64() * 1000.0);
    match requests.ended {
        0 => Err("no request was sent; add a `wait` before this step".to_owned()),
        _ if few_failed && quick => Ok(found),
        _ => Err(found),
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let timed = |word, time: &Delay| (!time.get().is_zero()).then(|| format!("{word} {time}"));
        let parts = match self {
            Self::Standing { stubs, standing, within, lasts } => {
                let standing = match standing {
                    Standing::In => "in rotation",
                    Standing::Out => "out of rotation",
                    Standing::Evicted => "evicted",
                };
                vec![
                    Some(format!("{} {standing}", listed(stubs))),
                    timed("within", within),
                    timed("for", lasts),
                ]
            }
            Self::Requests { failed, p99 } => vec![
                failed.map(|most| match most {
                    Failed::Count(0) => "no failed request".to_owned(),
                    Failed::Count(count) => format!("at most {count} failed"),
                    Failed::Share(share) => format!("at most {share} failed"),
                }),
                failed.and(*p99).map(|_| "and".to_owned()),
                p99.map(|most| format!("p99 within {most}")),
            ],
        };
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

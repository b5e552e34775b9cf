//! Helpers for property tests of parsers. They mutate valid examples, because nearly valid input
//! gets further into a parser than random bytes do.

use std::{fmt, str::FromStr};

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{RngSeed, TestRunner},
};
use serde_json::Value;

const FRAGMENTS: &[&str] = &[
    "",
    " ",
    "\t",
    "\r\n",
    "\0",
    "\u{feff}",
    "é",
    "ß",
    "İ",
    "💥",
    "-",
    "+",
    ".",
    "..",
    ",",
    ":",
    "::",
    "/",
    "://",
    "[",
    "]",
    "{",
    "}",
    "*",
    "&",
    "%",
    "%2F",
    "@",
    "#",
    "?",
    ";",
    "'",
    "\"",
    "\\",
    "0",
    "1",
    "9",
    ".0",
    "65536",
    "4294967296",
    "18446744073709551615",
    "e308",
    "NaN",
    "inf",
    "s",
    "ms",
    "ns",
    "d",
    "y",
    "x",
    "X",
];

/// A configuration that generates the same cases in every run, unless `PROPTEST_RNG_SEED` is set.
pub fn config(cases: u32) -> ProptestConfig {
    let default = ProptestConfig::with_cases(cases);
    let rng_seed =
        if default.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { default.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, ..default }
}

/// Runs `check` on `cases` generated inputs. `check` panics to report a failure.
pub fn for_all<T: fmt::Debug>(cases: u32, input: impl Strategy<Value = T>, check: impl Fn(T)) {
    let outcome = TestRunner::new(config(cases)).run(&input, |case| {
        check(case);
        Ok(())
    });
    outcome.expect("the property holds for every case");
}

/// Generates one of `examples`, with up to three short substrings replaced.
pub fn text(examples: Vec<String>) -> impl Strategy<Value = String> {
    let fragment = prop_oneof![9 => select(FRAGMENTS).prop_map(str::to_owned), 1 => ".{0,8}"];
    (select(examples), vec((any::<Index>(), 0..3_usize, fragment), 0..4)).prop_map(
        |(text, edits)| {
            let mut chars = Vec::from_iter(text.chars());
            for (position, length, fragment) in edits {
                let start = position.index(chars.len() + 1);
                chars.splice(start..chars.len().min(start + length), fragment.chars());
            }
            chars.into_iter().collect()
        },
    )
}

/// Generates `example` with one of its scalars mutated.
pub fn json(example: Value) -> impl Strategy<Value = Value> {
    select(scalars(&example, "")).prop_flat_map(move |(pointer, scalar)| {
        let example = example.clone();
        (text(vec![scalar]), any::<bool>()).prop_map(move |(text, is_bare)| {
            let (mut mutated, bare) = (example.clone(), text.parse().ok().filter(|_| is_bare));
            *mutated.pointer_mut(&pointer).expect("the pointer comes from this value") =
                bare.unwrap_or(Value::String(text));
            mutated
        })
    })
}

fn scalars(value: &Value, at: &str) -> Vec<(String, String)> {
    let descend = |step: &dyn fmt::Display, inner| scalars(inner, &format!("{at}/{step}"));
    match value {
        Value::Object(keys) => keys.iter().flat_map(|(key, inner)| descend(key, inner)).collect(),
        Value::Array(list) => (0..).zip(list).flat_map(|(n, inner)| descend(&n, inner)).collect(),
        Value::String(text) => vec![(at.to_owned(), text.clone())],
        other => vec![(at.to_owned(), other.to_string())],
    }
}

/// Checks mutations of `examples`. An accepted value must print as text that parses to the same
/// value. A rejected value must get an error of one short line.
pub fn assert_round_trips<T>(examples: &[&str])
where
    T: FromStr<Err: fmt::Display> + fmt::Display + fmt::Debug + PartialEq,
{
    let parse = |text: &str| text.parse::<T>().map_err(|error| error.to_string());
    examples.iter().for_each(|example| drop(parse(example).expect("the example is valid")));
    let examples = examples.iter().map(|example| example.to_string()).collect();
    for_all(2000, text(examples), |text| match parse(&text) {
        Ok(value) => assert_eq!(parse(&value.to_string()), Ok(value)),
        Err(message) => assert!(message.len() < 800 && !message.contains('\n'), "{message}"),
    });
}

//! Regular expressions, and the limit on the memory that they take together.

use std::{fmt, str::FromStr, sync::Arc};

use regex_automata::{meta::Regex, nfa::thompson::WhichCaptures, util::syntax};

use crate::model::{InvalidValue, deserialize_from_str, quoted, serialize_as_text};

const MAX_LEN: usize = 1024;
const MAX_COMPILED_BYTES: usize = 256 * 1024;
/// What a regex takes beyond what it reports: its own structures, and its smallest search cache.
const OVERHEAD_BYTES: usize = 8 * 1024;
/// The limit for all the regexes of all routes.
pub(super) const MAX_TOTAL_BYTES: usize = 128 * 1024 * 1024;

pub(super) fn too_much_memory() -> InvalidValue {
    InvalidValue::new(format!(
        "the regexes would take over {} MiB once compiled; use fewer, or lower counts such as \
         {{1,1000}}",
        MAX_TOTAL_BYTES >> 20
    ))
}

/// A regular expression. It runs in linear time, so no request can make it slow.
///
/// Clones share one regex, and so its search caches too.
#[derive(Clone, Debug)]
pub(super) struct Pattern(Arc<(String, Regex)>);

impl Pattern {
    pub fn matches(&self, text: &[u8]) -> bool {
        self.0.1.is_match(text)
    }

    pub fn compiled_bytes(&self) -> usize {
        self.0.1.memory_usage() + OVERHEAD_BYTES
    }
}

impl FromStr for Pattern {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let invalid = |problem: &str| InvalidValue::new(format!("{} {problem}", quoted(text)));
        let too_large = || invalid("is too large a regex; split it over several routes");
        if text.len() > MAX_LEN {
            return Err(too_large());
        }
        // A dot matches every byte, so that `.*` also matches a decoded %0A or %FF.
        let syntax = syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true);
        // No route reads a group. The one-pass engine only finds groups, and its tables are large.
        let engines = Regex::config()
            .utf8_empty(false)
            .which_captures(WhichCaptures::Implicit)
            .onepass(false)
            .nfa_size_limit(Some(MAX_COMPILED_BYTES))
            .hybrid_cache_capacity(MAX_COMPILED_BYTES);
        let regex = Regex::builder().syntax(syntax).configure(engines).build(text);
        let regex = regex.map_err(|error| {
            let Some(report) = error.syntax_error().map(ToString::to_string) else {
                return too_large();
            };
            let cause = report.rsplit("error: ").next().unwrap_or_default();
            invalid(&format!(r"is not a regex ({cause}); write one like ^/users/\d+$"))
        })?;
        Ok(Self(Arc::new((text.to_owned(), regex))))
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.0 == other.0.0
    }
}

impl Eq for Pattern {}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.0.fmt(f)
    }
}

deserialize_from_str!(Pattern, deserialize_str, "a regular expression");
serialize_as_text!(Pattern);

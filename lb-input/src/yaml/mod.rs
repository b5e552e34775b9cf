//! Parses YAML with limits on its size and depth, and finds the line of a value.

mod size;

use std::fmt;

use serde::{Deserialize, Deserializer, de};
use serde_saphyr::Spanned;
pub use size::{ListLength, Size};

use crate::{FileError, FileErrorExt, file_error::TOO_COMPLEX};

/// A document that is within its limit on size, and has not been expanded yet.
pub struct Measured<'a> {
    text: &'a str,
    lists: size::Lists,
}

impl<'a> Measured<'a> {
    pub fn new(text: &'a str, max: Size) -> Result<Self, FileError> {
        let too_large = |line| FileError::new(TOO_COMPLEX).at_line(Some(line));
        Ok(Self { text, lists: size::measure(text, max).map_err(too_large)? })
    }

    /// The length of the list under a top-level key.
    pub fn list(&self, key: &str) -> Option<&ListLength> {
        self.lists.top_level.get(key)
    }

    /// The longest list at any depth.
    pub fn longest_list(&self) -> &ListLength {
        &self.lists.longest
    }

    /// An empty document gives `None`.
    pub fn parse<T: de::DeserializeOwned>(&self) -> Result<Option<T>, FileError> {
        expand(self.text)
    }
}

/// Measures one document against [`Size::MAX`], and parses it.
pub fn parse<T: de::DeserializeOwned>(text: &str) -> Result<Option<T>, FileError> {
    Measured::new(text, Size::MAX)?.parse()
}

fn expand<T: de::DeserializeOwned>(text: &str) -> Result<Option<T>, FileError> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        // `off` and `no` stay strings, so that the value's own parser decides what they mean.
        strict_booleans: true,
        // These replace defaults that are too low for the maximum number of servers.
        budget: serde_saphyr::budget! {
            enforce_alias_anchor_ratio: false,
            max_nodes: Size::MAX.values,
            max_merge_keys: 50_000,
        },
    };
    let mut track = serde_path_to_error::Track::new();
    let parsed = serde_saphyr::with_deserializer_from_str_with_options(text, options, |yaml| {
        Option::deserialize(serde_path_to_error::Deserializer::new(yaml, &mut track))
    });
    parsed.map_err(|error| {
        FileError::from_yaml(&error, track.path().to_string().trim_end_matches(['.', '?']))
    })
}

/// Finds the line of `path`, such as `pools.api.servers[1]`, for an error that is found after
/// parsing. If only a prefix of the path exists, returns the line of that prefix.
pub fn line_of(text: &str, mut path: &str) -> Option<u64> {
    let (mut outline, mut line) = (parse::<Outline>(text).ok()??, None);
    let is_segment_end = |rest: &str| rest.is_empty() || rest.starts_with(['.', '[']);
    loop {
        // Takes the longest matching key, because a key may contain a dot.
        let segments = outline.0.into_iter();
        let segments =
            segments.filter(|(segment, ..)| path.strip_prefix(segment).is_some_and(is_segment_end));
        let Some((segment, at, inner)) = segments.max_by_key(|(segment, ..)| segment.len()) else {
            return line;
        };
        (path, line, outline) = (path[segment.len()..].trim_start_matches('.'), Some(at), inner);
    }
}

/// Each key or `[index]` of a value, with its line and its children.
#[derive(Default)]
struct Outline(Vec<(String, u64, Outline)>);

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

macro_rules! visit_scalars {
    ($($visit:ident($($scalar:ty)?)),+) => {$(
        fn $visit<E>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        }
    )+};
}

impl<'de> de::Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    visit_scalars!(visit_unit(), visit_none(), visit_bool(bool), visit_str(&str));
    visit_scalars!(visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_seq<L: de::SeqAccess<'de>>(mut self, mut list: L) -> Result<Self, L::Error> {
        while let Some(item) = list.next_element::<Spanned<Self>>()? {
            self.0.push((format!("[{}]", self.0.len()), item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_map<M: de::MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = map.next_entry::<Spanned<String>, Self>()? {
            self.0.push((key.value, key.referenced.line(), value));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_gives_its_line_or_that_of_its_longest_known_prefix() {
        let text = "a: 1\na.b:\n  - x\n  - c:\n    7: [0.5, true]\n";
        let lines =
            ["a", "a.b[0]", "a.b[1].7[1]", "a.b[1].z", "ab"].map(|path| line_of(text, path));
        assert_eq!(lines, [Some(1), Some(3), Some(5), Some(4), None]);
    }
}

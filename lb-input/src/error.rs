//! Errors for invalid input, and helpers that write their messages.

/// A value that was rejected. The message gives the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

impl InvalidValue {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// Adds the name of the field that held the value.
    pub fn in_field(self, field: impl Into<String>) -> FieldError {
        FieldError { field: field.into(), message: self.0 }
    }
}

/// An [`InvalidValue`] with the field that held it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct FieldError {
    pub field: String,
    pub message: String,
}

/// Quotes untrusted text for a message. The result is escaped, on one line, and truncated.
pub fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Describes why a file cannot be used, without the operating system's error number.
pub fn describe_io_error(error: &std::io::Error) -> String {
    match error.kind() {
        std::io::ErrorKind::NotFound => "no such file or folder".to_owned(),
        kind => kind.to_string(),
    }
}

/// The message for a key that is not in `known`. It suggests the closest key, or else lists them
/// all.
pub fn unknown_key(key: &str, known: &[&str]) -> String {
    match closest_match(key, known) {
        Some(suggestion) => format!("unknown key {}; did you mean `{suggestion}`?", quoted(key)),
        None => format!("unknown key {}; the keys here are {}", quoted(key), known.join(", ")),
    }
}

/// The entry of `known` that `word` is most likely a typo for, if any is similar enough.
pub fn closest_match<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    known
        .iter()
        .map(|candidate| (strsim::jaro_winkler(&word, candidate), *candidate))
        .filter(|(similarity, _)| *similarity >= 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typo_gets_the_closest_key_and_an_unrelated_key_gets_the_list() {
        let known = ["url", "weight", "backup"];
        assert_eq!(
            unknown_key("wieght", &known),
            r#"unknown key "wieght"; did you mean `weight`?"#
        );
        assert!(unknown_key("colour", &known).ends_with("url, weight, backup"));
    }

    #[test]
    fn quoted_text_is_one_short_line() {
        assert_eq!(quoted("a\nb"), r#""a\nb""#);
        assert_eq!(quoted(&"é".repeat(500)).chars().count(), 63);
    }
}

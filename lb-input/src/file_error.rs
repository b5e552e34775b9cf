//! The error for a config file or a drill: one line with the location, the problem and the fix.

use std::{fmt, io, path::Path};

use serde_saphyr::Error as YamlError;

use crate::unknown_key;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct FileError {
    file: Option<String>,
    line: Option<u64>,
    message: String,
}

/// Builds a [`FileError`]. These are not inherent methods, because `lb-core` re-exports the type
/// and would then have to keep them stable.
pub trait FileErrorExt {
    fn new(message: impl ToString) -> Self;

    fn in_file(self, path: &Path) -> Self;

    fn at_line(self, line: Option<u64>) -> Self;

    /// Describes a failed read. `if_too_large` is the message for a file that is over its limit.
    fn unreadable(error: &io::Error, if_too_large: &str) -> Self;
}

#[doc(hidden)]
impl FileErrorExt for FileError {
    fn new(message: impl ToString) -> Self {
        Self { file: None, line: None, message: message.to_string() }
    }

    fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.display().to_string()), ..self }
    }

    fn at_line(self, line: Option<u64>) -> Self {
        Self { line, ..self }
    }

    fn unreadable(error: &io::Error, if_too_large: &str) -> Self {
        Self::new(match error.kind() {
            io::ErrorKind::FileTooLarge => if_too_large.to_owned(),
            io::ErrorKind::NotFound => "no such file; check the path".to_owned(),
            io::ErrorKind::IsADirectory => "is a folder; name the YAML file in it".to_owned(),
            io::ErrorKind::PermissionDenied => "may not be read; check its permissions".to_owned(),
            _ => format!("cannot be read: {error}"),
        })
    }
}

impl FileError {
    /// The location as `file:line`, if both are known.
    pub fn location(&self) -> Option<String> {
        Some(format!("{}:{}", self.file.as_ref()?, self.line?))
    }

    /// `path` leads to the value that was being read, like `pools.api.health.interval`.
    pub(crate) fn from_yaml(error: &YamlError, path: &str) -> Self {
        let (path, problem) = match error.original_error() {
            YamlError::SerdeUnknownField { field, expected, .. } => {
                let section = path.strip_suffix(field.as_str()).unwrap_or(path);
                (section.trim_end_matches('.'), unknown_key(field, expected))
            }
            YamlError::Message { msg, .. } => (path, msg.clone()),
            YamlError::MultipleDocuments { .. } => {
                ("", "holds more than one YAML document; remove the `---` between them".to_owned())
            }
            YamlError::Budget { .. } | YamlError::AliasReplayLimitExceeded { .. } => {
                ("", TOO_COMPLEX.to_owned())
            }
            other => (path, improve_message(&other.render_with_formatter(&FORMATTER))),
        };
        let message = if path.is_empty() { problem } else { format!("{path}: {problem}") };
        let line = error.location().map(|location| location.line());
        Self { line, ..Self::new(message.replace(char::is_control, " ")) }
    }
}

pub(crate) const TOO_COMPLEX: &str = "is nested or repeated too much to be read; simplify it";
const FORMATTER: serde_saphyr::UserMessageFormatter = serde_saphyr::UserMessageFormatter;

fn improve_message(message: &str) -> String {
    let problem = message.rsplit_once(" at line ").map_or(message, |(problem, _)| problem);
    match problem {
        "expected mapping start" => {
            "expected `key: value` lines, with a plain space after each colon"
        }
        "expected sequence start" => "expected a list, written [a, b] or one `- item` a line",
        "recursion limit exceeded" => TOO_COMPLEX,
        tabs if tabs.starts_with("tabs disallowed") => "is indented with a tab; YAML needs spaces",
        "unexpected character: ``'" => "has a backtick; remove the ``` lines around the YAML",
        "reference to unknown value" => {
            "`*` names no anchor; put a value that begins with it in quotes"
        }
        list if list.starts_with("invalid type: sequence") => {
            return format!("{list}; put a value that begins with `[` in quotes");
        }
        other => other,
    }
    .to_owned()
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.message)
    }
}

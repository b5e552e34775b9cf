//! Path normalisation and prefix matching for routes.
//!
//! A route must match every spelling of a path that a server might accept. So percent-escapes are
//! decoded, a backslash counts as a slash, empty segments and `;parameters` are dropped, and `.`
//! and `..` are resolved.

use std::{borrow::Cow, fmt, str::FromStr};

use percent_encoding::{CONTROLS, percent_decode, utf8_percent_encode};

use crate::model::{InvalidValue, deserialize_from_str, quoted, serialize_as_text};

pub(super) fn normalised(path: &str) -> Cow<'_, [u8]> {
    let bytes = path.as_bytes();
    let is_plain = !bytes.iter().any(|byte| matches!(byte, b'%' | b'\\' | b';'))
        && !bytes.windows(2).any(|pair| matches!(pair, b"//" | b"/."));
    if is_plain { bytes.into() } else { Resolved::new(bytes).joined(0, |s| &s.name).into() }
}

struct Resolved<'a> {
    segments: Vec<Segment<'a>>,
    ends_in_slash: bool,
    had_dots: bool,
}

struct Segment<'a> {
    name: Cow<'a, [u8]>,
    as_sent: &'a [u8],
    /// The path as sent, from this segment on.
    remainder: &'a [u8],
}

impl<'a> Resolved<'a> {
    fn new(path: &'a [u8]) -> Self {
        let mut resolved = Self { segments: Vec::new(), ends_in_slash: false, had_dots: false };
        let mut rest = Some(path);
        while let Some(remainder) = rest {
            let as_sent;
            (as_sent, rest) = split_at_slash(remainder);
            let name = as_sent.split(|&byte| byte == b';').next().unwrap_or_default();
            let name = Cow::from(percent_decode(name));
            let is_dots = matches!(&*name, b"." | b"..");
            resolved.had_dots |= is_dots;
            resolved.ends_in_slash = is_dots || name.is_empty();
            if *name == *b".." {
                resolved.segments.pop();
            } else if !resolved.ends_in_slash {
                resolved.segments.push(Segment { name, as_sent, remainder });
            }
        }
        resolved
    }

    fn joined(&self, skip: usize, part: impl for<'s> Fn(&'s Segment<'a>) -> &'s [u8]) -> Vec<u8> {
        let mut path = Vec::new();
        for segment in self.segments.iter().skip(skip) {
            path.push(b'/');
            path.extend_from_slice(part(segment));
        }
        if self.ends_in_slash || path.is_empty() {
            path.push(b'/');
        }
        path
    }
}

/// Splits `path` at its first slash or backslash, whether literal or percent-encoded.
fn split_at_slash(path: &[u8]) -> (&[u8], Option<&[u8]>) {
    let at_slash = |start: usize| match &path[start..] {
        [b'/' | b'\\', after @ ..]
        | [b'%', b'2', b'f' | b'F', after @ ..]
        | [b'%', b'5', b'c' | b'C', after @ ..] => Some((&path[..start], Some(after))),
        _ => None,
    };
    (0..path.len()).find_map(at_slash).unwrap_or((path, None))
}

/// Matches on whole segments: `/v1` matches `/v1` and `/v1/users`, but not `/v10`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathPrefix {
    /// Neither form has a trailing slash, so both are empty for `/`.
    escaped: String,
    normalised: Vec<u8>,
}

impl PathPrefix {
    pub(super) fn matches(&self, normalised: &[u8]) -> bool {
        let rest = normalised.strip_prefix(&self.normalised[..]);
        self.normalised.is_empty() || matches!(rest, Some([] | [b'/', ..]))
    }

    /// The prefix as it is written in a URL. Empty for `/`.
    pub fn escaped(&self) -> &str {
        &self.escaped
    }

    /// Removes the prefix from a matching `path`. The rest stays as it was sent, except that dot
    /// segments are resolved, so that `..` cannot escape from the paths that the route allows.
    pub fn strip(&self, path: &str) -> Vec<u8> {
        let depth = self.normalised.iter().filter(|&&byte| byte == b'/').count();
        let resolved = Resolved::new(path.as_bytes());
        match resolved.segments.get(depth) {
            Some(first) if !resolved.had_dots => [b"/", first.remainder].concat(),
            _ => resolved.joined(depth, |segment| segment.as_sent),
        }
    }
}

impl FromStr for PathPrefix {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let path = text.trim();
        let is_forbidden = |c: char| c.is_control() || c.is_whitespace() || r"?#*;\".contains(c);
        let resolved = Resolved::new(path.as_bytes());
        if !path.starts_with('/')
            || path.len() > 1024
            || path.contains(is_forbidden)
            || resolved.had_dots
        {
            return Err(InvalidValue::new(format!(
                "{} is not a path prefix; write one like /v1, which covers all below it, \
                 or use `regex`",
                quoted(text)
            )));
        }
        let mut normalised = resolved.joined(0, |segment| &segment.name);
        normalised.pop_if(|last| *last == b'/');
        let escaped = utf8_percent_encode(path.trim_end_matches('/'), CONTROLS).to_string();
        Ok(Self { escaped, normalised })
    }
}

impl fmt::Display for PathPrefix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.escaped.is_empty() { "/" } else { &self.escaped })
    }
}

deserialize_from_str!(PathPrefix, deserialize_str, "a path such as /v1");
serialize_as_text!(PathPrefix);

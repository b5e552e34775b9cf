//! Extractors for request bodies, query strings and path parameters.
//!
//! A body's content decides whether it is JSON or a form. `Content-Type` is ignored, because `curl
//! -d` labels everything as a form.

use std::{str::FromStr, time::Duration};

use axum::{
    body::Bytes,
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{StatusCode, request::Parts},
};
use lb_core::{
    config::{decode_text, from_fields},
    model::{FieldError, quoted},
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::problem::Problem;

pub const MAX_BODY_BYTES: usize = 64 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_FORM_KEY_DEPTH: usize = 8;

/// The request body. An empty body is read as an object with no keys.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = tokio::time::timeout(BODY_TIMEOUT, Bytes::from_request(request, state))
            .await
            .map_err(|_| {
                Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive; send it again")
            })?
            .map_err(|rejection| match rejection.status() {
                status @ StatusCode::PAYLOAD_TOO_LARGE => {
                    Problem::new(status, "the body is too large; keep it within 64 KiB")
                }
                _ => Problem::bad_request("the body broke off; send it again"),
            })?;
        let text = decode_text(&bytes).map_err(Problem::bad_request)?;
        Ok(Self(from_fields(fields(text.trim())?)?))
    }
}

/// The query string.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self(from_fields(form(parts.uri.query().unwrap_or_default())?)?))
    }
}

/// The id or name in the path. An invalid value cannot name anything, so it gives a 404.
pub struct PathParam<T>(pub T);

impl<T: FromStr<Err: ToString>, S: Send + Sync> FromRequestParts<S> for PathParam<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let not_found = |detail: String| Problem::new(StatusCode::NOT_FOUND, detail);
        let segment = Path::<String>::from_request_parts(parts, state).await;
        let Path(name) = segment.map_err(|rejection| not_found(rejection.body_text()))?;
        name.parse().map(Self).map_err(|error: T::Err| not_found(error.to_string()))
    }
}

fn fields(text: &str) -> Result<Map<String, Value>, Problem> {
    const EXAMPLE: &str = r#"send JSON like {"key": "value"}, or a form like key=value"#;
    if text.starts_with('{') {
        let fields = serde_json::from_str(text).map_err(|error| {
            Problem::bad_request(format!("the body is not valid JSON ({error}); {EXAMPLE}"))
        })?;
        return Ok(numbers_as_text(fields));
    }
    if text.is_empty() || (text.contains('=') && text.starts_with(|c: char| c.is_alphabetic())) {
        return form(text);
    }
    Err(Problem::bad_request(format!("the body {} is not understood; {EXAMPLE}", quoted(text))))
}

/// Turns JSON numbers into strings, so that `"id": 7` means `"id": "7"`. Every value is parsed from
/// its text anyway. The fields that a probe expects in a JSON reply keep their types.
fn numbers_as_text(fields: Map<String, Value>) -> Map<String, Value> {
    let convert = |(key, value): (String, Value)| match value {
        Value::Number(number) => (key, number.to_string().into()),
        Value::Object(inner) if matches!(&*key, "labels" | "headers" | "set") => {
            let text =
                |value: Value| if value.is_boolean() { value.to_string().into() } else { value };
            let inner = numbers_as_text(inner).into_iter().map(|(key, value)| (key, text(value)));
            (key, Value::Object(inner.collect()))
        }
        Value::Object(inner) if key != "json" => (key, numbers_as_text(inner).into()),
        Value::Array(routes) if key == "routes" => {
            let convert = |route| match route {
                Value::Object(route) => numbers_as_text(route).into(),
                other => other,
            };
            (key, routes.into_iter().map(convert).collect())
        }
        other => (key, other),
    };
    fields.into_iter().map(convert).collect()
}

/// Parses a form. Dots in a key nest, as in `health.path=/up`. A blank field counts as absent.
fn form(text: &str) -> Result<Map<String, Value>, Problem> {
    let mut fields = Map::new();
    for (key, value) in
        form_urlencoded::parse(text.as_bytes()).filter(|(_, value)| !value.is_empty())
    {
        let twice =
            || FieldError { field: shortened(&key), message: "given twice; give it once".into() };
        let depth = if key.starts_with("labels.") { 2 } else { MAX_FORM_KEY_DEPTH };
        let mut path: Vec<_> = key.splitn(depth, '.').collect();
        let last = path.pop().unwrap_or_default();
        let mut section = &mut fields;
        for step in path {
            let inner = section.entry(step).or_insert_with(|| Map::new().into());
            section = inner.as_object_mut().ok_or_else(twice)?;
        }
        if section.insert(last.to_owned(), value.into()).is_some() {
            return Err(twice().into());
        }
    }
    Ok(fields)
}

fn shortened(field: &str) -> String {
    field.chars().take(100).collect()
}

/// Parses the `after` parameter of `/api/events` and `/ws`.
pub fn event_number(after: Option<String>) -> Result<Option<u64>, FieldError> {
    after.map(|seq| seq.trim().parse()).transpose().map_err(|_| FieldError {
        field: "after".to_owned(),
        message: "use the `seq` of an event, a whole number".to_owned(),
    })
}

//! Extractors for request bodies, query strings and path parameters.
//!
//! A body's content decides whether it is JSON or a form. `Content-Type` is ignored, because `curl
//! -d` labels everything as a form.

use std::{str::FromStr, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{StatusCode, request::Parts},
};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use lb_core::{
    config::{decode_text, from_fields},
    metrics::Limit,
    model::{FieldError, quoted},
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::problem::Problem;

const DEFAULT_MAX_BODY_KIB: usize = 64;
/// These bound the memory of a parsed body, which can be a hundred times that of its text.
const MAX_JSON_OBJECTS: usize = 32_768;
const MAX_JSON_VALUES: usize = 500_000;
const MAX_FORM_FIELDS: usize = 4096;
const MAX_LARGE_BODIES: usize = 4;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_FORM_KEY_DEPTH: usize = 8;

/// The request body. An empty body is read as an object with no keys.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        read_body(request, DEFAULT_MAX_BODY_KIB).await.map(Self)
    }
}

/// A request body with a higher limit. Only a few such requests are handled at once, and the others
/// wait.
pub struct LargeInput<T, const MAX_KIB: usize> {
    pub value: T,
    _permit: Option<SemaphorePermit<'static>>,
}

static LARGE_BODIES: Semaphore = Semaphore::const_new(MAX_LARGE_BODIES);

impl<T: DeserializeOwned, S: Send + Sync, const MAX_KIB: usize> FromRequest<S>
    for LargeInput<T, MAX_KIB>
{
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        if LARGE_BODIES.available_permits() == 0 {
            Limit::AdminBodies.reached();
        }
        // This fails only if the semaphore is closed, which it never is.
        let _permit = LARGE_BODIES.acquire().await.ok();
        Ok(Self { value: read_body(request, MAX_KIB).await?, _permit })
    }
}

async fn read_body<T: DeserializeOwned>(request: Request, max_kib: usize) -> Result<T, Problem> {
    let body = Limited::new(request.into_body(), max_kib * 1024).collect();
    let body = tokio::time::timeout(BODY_TIMEOUT, body).await.map_err(|_| {
        Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive; send it again")
    })?;
    let bytes = match body {
        Ok(body) => body.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => {
            let limit = match max_kib {
                ..1024 => format!("{max_kib} KiB"),
                _ => format!("{} MiB", max_kib / 1024),
            };
            return Err(too_large(&limit));
        }
        Err(_) => return Err(Problem::bad_request("the body broke off; send it again")),
    };
    let text = decode_text(&bytes).map_err(Problem::bad_request)?;
    Ok(from_fields(fields(text.trim())?)?)
}

fn too_large(limit: &str) -> Problem {
    let detail = format!("the body is too large; keep it within {limit}");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
}

/// Counts the objects and values of JSON text, without parsing it.
fn check_json_size(text: &str) -> Result<(), Problem> {
    let (mut objects, mut values, mut is_in_string) = (0, 0, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{', false) => objects += 1,
            (b'[' | b',', false) => values += 1,
            _ => {}
        }
    }
    if objects > MAX_JSON_OBJECTS || values > MAX_JSON_VALUES {
        return Err(too_large(&format!("{MAX_JSON_OBJECTS} objects and {MAX_JSON_VALUES} values")));
    }
    Ok(())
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
        check_json_size(text)?;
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
    if text.split('&').count() > MAX_FORM_FIELDS {
        return Err(too_large(&format!("{MAX_FORM_FIELDS} fields")));
    }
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

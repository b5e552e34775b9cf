//! Errors as `application/problem+json` (RFC 9457). This file maps each error to its status.

use axum::{
    Json,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use lb_core::{
    config::{AddressDenied, RouteError},
    model::FieldError,
    registry::RegistryError,
};
use schemars::JsonSchema;
use serde::Serialize;

/// An error, as in RFC 9457.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Problem {
    title: Option<&'static str>,
    status: u16,
    /// The cause, and the fix.
    detail: String,
    /// The cause without the fix, for a client that gives its own advice. Only some errors have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<Box<str>>,
    /// The input at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip)]
    retry_after: Option<u64>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            title: status.canonical_reason(),
            status: status.as_u16(),
            detail: detail.to_string(),
            cause: None,
            field: None,
            retry_after: (status == StatusCode::SERVICE_UNAVAILABLE).then_some(1),
        }
    }

    /// Joins the cause and the fix as `detail`, and also gives the cause in a field of its own.
    pub fn with_advice(status: StatusCode, cause: impl ToString, advice: &str) -> Self {
        let cause = cause.to_string();
        Self::new(status, format!("{cause}; {advice}")).with_cause(cause)
    }

    fn with_cause(self, cause: String) -> Self {
        Self { cause: Some(cause.into()), ..self }
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub fn in_field(self, field: &str) -> Self {
        Self { field: Some(field.to_owned()), ..self }
    }

    pub fn retry_after(self, seconds: u64) -> Self {
        Self { retry_after: Some(seconds), ..self }
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }

    pub fn head(&self) -> (StatusCode, HeaderMap) {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut headers = HeaderMap::new();
        headers.extend(self.retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        (status, headers)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, headers) = self.head();
        let kind = [(header::CONTENT_TYPE, "application/problem+json")];
        (status, headers, kind, Json(self)).into_response()
    }
}

impl From<AddressDenied> for Problem {
    fn from(denied: AddressDenied) -> Self {
        let is_own_address = matches!(denied, AddressDenied::Own(_));
        let status = if is_own_address { StatusCode::BAD_REQUEST } else { StatusCode::FORBIDDEN };
        Self::new(status, format!("url: {denied}")).in_field("url")
    }
}

impl From<FieldError> for Problem {
    fn from(error: FieldError) -> Self {
        Self::bad_request(&error).in_field(&error.field)
    }
}

impl From<RegistryError> for Problem {
    fn from(error: RegistryError) -> Self {
        use RegistryError::*;
        let not_found = |error: &RegistryError, cause| {
            Self::new(StatusCode::NOT_FOUND, error).with_cause(cause)
        };
        let status = match error {
            NoSuchServer(ref id) => return not_found(&error, format!("there is no server {id}")),
            NoSuchPool(ref name) => return not_found(&error, format!("there is no pool {name}")),
            Route(RouteError::NoSuchRoute(_)) => StatusCode::NOT_FOUND,
            Declared(_) | IdDeclared(_) | TooManyServers | TooManyPools => StatusCode::CONFLICT,
            PoolDeclared(_) | PoolInUse(_) | Route(_) => StatusCode::CONFLICT,
            Invalid(error) => return error.into(),
            Barred(denied) => return denied.into(),
            IdInOtherPool(_) => return Self::forbidden(error).in_field("id"),
            Store(_) | Unconfirmed(_) | Stopped | Suspended => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<stub_sdk::Error> for Problem {
    fn from(error: stub_sdk::Error) -> Self {
        use stub_sdk::Error::*;
        match error {
            Invalid(_) => Self::bad_request(error),
            NoSuchStub(_) => Self::new(StatusCode::NOT_FOUND, error),
            IdTaken(_) => Self::new(StatusCode::CONFLICT, error).in_field("id"),
            Port { .. } => Self::new(StatusCode::CONFLICT, error).in_field("port"),
            RealServers { .. } => {
                let advice = "choose another pool, or send confirm=true";
                Self::with_advice(StatusCode::CONFLICT, error, advice).in_field("confirm")
            }
            TooMany => Self::new(StatusCode::CONFLICT, error),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

pub async fn no_such_route() -> Problem {
    let advice = "no such route on the admin address; servers join at /register, \
                  and proxied traffic goes to the --listen address";
    Problem::new(StatusCode::NOT_FOUND, advice)
}

pub async fn wrong_method(method: Method) -> Problem {
    let advice = format!("this route does not take {method}; the Allow header lists what it takes");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, advice)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_confirmation_gives_its_cause_apart_from_the_advice() {
        let problem = json!(Problem::from(stub_sdk::Error::RealServers { pool: "web".into() }));
        let cause = "pool web holds real servers, so real users would get the stub's replies";
        assert_eq!([&problem["field"], &problem["cause"]], ["confirm", cause]);
        assert_eq!(
            problem["detail"],
            format!("{cause}; choose another pool, or send confirm=true")
        );
    }

    #[test]
    fn the_cause_of_a_404_is_the_start_of_its_detail() {
        for (error, advice) in [
            (RegistryError::NoSuchServer("a".parse().unwrap()), "GET /api/servers lists them"),
            (RegistryError::NoSuchPool("a".parse().unwrap()), "GET /api/pools lists them"),
        ] {
            let Problem { detail, cause, .. } = error.into();
            assert_eq!(detail, format!("{}; {advice}", cause.unwrap()));
        }
    }
}

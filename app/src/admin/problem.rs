//! Errors as `application/problem+json` (RFC 9457). Each kind gets its status here.

use axum::{
    Json,
    http::{Method, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use lb_core::{config::RouteError, model::FieldError, registry::RegistryError};
use serde_json::json;

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
    field: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), field: None }
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    fn about(self, field: &str) -> Self {
        Self { field: Some(field.to_owned()), ..self }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut body = json!({
            "title": self.status.canonical_reason(),
            "status": self.status.as_u16(),
            "detail": self.detail,
        });
        if let Some(field) = self.field {
            body["field"] = field.into();
        }
        let advice = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            // Makes a browser ask for the token, as the password.
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, "Basic realm=\"Steelyard\""))
            }
            _ => None,
        };
        let kind = [(header::CONTENT_TYPE, "application/problem+json")];
        (self.status, kind, AppendHeaders(advice), Json(body)).into_response()
    }
}

impl From<FieldError> for Problem {
    fn from(error: FieldError) -> Self {
        Self::bad_request(&error).about(&error.field)
    }
}

impl From<RegistryError> for Problem {
    fn from(error: RegistryError) -> Self {
        use RegistryError::*;
        let status = match error {
            NoSuchServer(_) | NoSuchPool(_) | Route(RouteError::NoSuchRoute(_)) => {
                StatusCode::NOT_FOUND
            }
            Declared(_) | IdDeclared(_) | TooManyServers | TooManyPools => StatusCode::CONFLICT,
            PoolDeclared(_) | PoolInUse(_) | Route(_) => StatusCode::CONFLICT,
            Invalid(error) => return error.into(),
            Store(_) | Stopped => StatusCode::SERVICE_UNAVAILABLE,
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
            IdTaken(_) => Self::new(StatusCode::CONFLICT, error).about("id"),
            Port { .. } => Self::new(StatusCode::CONFLICT, error).about("port"),
            RealServers { .. } => {
                let advice = format!("{error}; choose another pool, or send confirm=true");
                Self::new(StatusCode::CONFLICT, advice).about("confirm")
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

//! `/api/stats`, `/api/requests`, `/api/events`, `/healthz` and `/readyz`.

use axum::{Json, http::StatusCode};
use lb_core::model::{FieldError, Traffic};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Shared, input::Query, problem::Problem};

pub async fn stats(admin: Shared) -> Json<Traffic> {
    Json(admin.proxy.traffic())
}

pub async fn requests(admin: Shared) -> Json<Value> {
    Json(json!({"requests": admin.proxy.requests()}))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Since {
    after: Option<String>,
}

pub async fn events(admin: Shared, Query(since): Query<Since>) -> Result<Json<Value>, Problem> {
    let after = since.after.map_or(Ok(0), |seq| seq.parse()).map_err(|_| FieldError {
        field: "after".to_owned(),
        message: "use the `seq` of an event, a whole number".to_owned(),
    })?;
    Ok(Json(json!({"events": admin.registry.events_after(after)})))
}

pub async fn alive() -> &'static str {
    "ok\n"
}

/// Ready with no servers too: they could not register with a balancer that was kept from them.
pub async fn ready(admin: Shared) -> Result<&'static str, Problem> {
    if admin.is_stopping() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the balancer is shutting down"));
    }
    Ok("ready\n")
}

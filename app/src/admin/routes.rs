//! `/api/routes`.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use lb_core::{
    config::{Route, RouteChange},
    model::{InvalidValue, RouteId},
    registry::RegistryError,
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{
    Shared,
    input::{Input, Named, Query},
    problem::Problem,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"routes\": []}")]
pub struct Listing {
    routes: Vec<Route>,
    /// Taken, so that what `GET` gave can be changed and sent back.
    #[serde(rename = "edited")]
    _edited: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Place {
    before: Option<RouteId>,
}

pub async fn list(admin: Shared) -> Json<Value> {
    let table = admin.registry.routes();
    Json(json!({"routes": table.routes(), "edited": table.is_edited()}))
}

pub async fn replace_all(
    admin: Shared,
    Input(all): Input<Listing>,
) -> Result<Json<Value>, Problem> {
    admin.registry.edit_routes(RouteChange::ReplaceAll(all.routes)).await?;
    Ok(list(admin).await)
}

pub async fn reset(admin: Shared) -> Result<Json<Value>, Problem> {
    admin.registry.edit_routes(RouteChange::Reset).await?;
    Ok(list(admin).await)
}

pub async fn add(
    admin: Shared,
    Query(Place { before }): Query<Place>,
    Input(route): Input<Box<Route>>,
) -> Result<Response, Problem> {
    change(admin, RouteChange::Add { route, before }).await
}

pub async fn show(admin: Shared, Named(id): Named<RouteId>) -> Result<Json<Route>, Problem> {
    let table = admin.registry.routes();
    Ok(Json(table.routes()[table.position(&id).map_err(RegistryError::Route)?].clone()))
}

pub async fn put(
    admin: Shared,
    Named(id): Named<RouteId>,
    Input(route): Input<Box<Route>>,
) -> Result<Response, Problem> {
    if route.id.as_ref().is_some_and(|own| *own != id) {
        let advice = "differs from the id in the path; leave it out";
        return Err(InvalidValue::new(advice).in_field("id").into());
    }
    change(admin, RouteChange::Put(id, route)).await
}

pub async fn remove(admin: Shared, Named(id): Named<RouteId>) -> Result<Response, Problem> {
    change(admin, RouteChange::Remove(id)).await
}

async fn change(admin: Shared, change: RouteChange) -> Result<Response, Problem> {
    let Some((route, created)) = admin.registry.edit_routes(change).await? else {
        return Ok(StatusCode::NO_CONTENT.into_response());
    };
    let location = route.id.as_ref().map(|id| [(header::LOCATION, format!("/api/routes/{id}"))]);
    Ok((super::stored(created), location, Json(route)).into_response())
}

//! `/api/routes`.

use axum::{Extension, Json, response::NoContent};
use lb_core::{
    config::{MAX_ROUTES, Route, RouteChange, RouteError, RouteList, from_fields},
    model::{InvalidValue, RouteId, Switch},
    registry::RegistryError,
};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use tokio::task::block_in_place;

use crate::admin::{
    access::{Principal, Role},
    input::{Input, LargeInput, PathParam, Query},
    problem::Problem,
    reply::{KeysOf, Reply, Stored},
    state::AdminState,
};

/// The same as the limit on the config file.
const MAX_ROUTES_BODY_KIB: usize = 4 * 1024;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"routes\": []}")]
pub struct Routes {
    #[serde(deserialize_with = "bounded")]
    routes: Vec<Route>,
    /// They differ from the file's. Ignored in a request.
    edited: Option<Switch>,
}

fn bounded<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Route>, D::Error> {
    <RouteList>::deserialize(input).map(Vec::from)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Position {
    before: Option<RouteId>,
}

fn shown_to(principal: &Principal, route: &Route) -> Route {
    let mut route = route.clone();
    if principal.role != Role::Admin {
        route.hide_secrets();
    }
    route
}

pub async fn list(admin: AdminState, principal: Extension<Principal>) -> Json<Routes> {
    let table = admin.registry.routes();
    let routes = table.routes().iter().map(|route| shown_to(&principal, route)).collect();
    Json(Routes { routes, edited: Some(Switch(table.is_edited())) })
}

pub async fn replace_all(
    admin: AdminState,
    principal: Extension<Principal>,
    body: LargeInput<KeysOf<Routes>, MAX_ROUTES_BODY_KIB>,
) -> Reply<Routes> {
    let fields = body.value.fields;
    if fields.get("routes").and_then(|it| it.as_array()).is_some_and(|it| it.len() > MAX_ROUTES) {
        return Err(RegistryError::Route(RouteError::TooMany).into());
    }
    // Compiling this many regexes takes long enough to delay probes on the same thread.
    let all: Routes = block_in_place(|| from_fields(fields))?;
    admin.registry.edit_routes(RouteChange::ReplaceAll(all.routes)).await?;
    Ok(list(admin, principal).await)
}

pub async fn reset(admin: AdminState, principal: Extension<Principal>) -> Reply<Routes> {
    admin.registry.edit_routes(RouteChange::Reset).await?;
    Ok(list(admin, principal).await)
}

pub async fn add(
    admin: AdminState,
    Query(Position { before }): Query<Position>,
    Input(route): Input<Box<Route>>,
) -> Result<Stored<Route>, Problem> {
    store(admin, RouteChange::Add { route, before }).await
}

pub async fn show(
    admin: AdminState,
    principal: Extension<Principal>,
    PathParam(id): PathParam<RouteId>,
) -> Reply<Route> {
    let table = admin.registry.routes();
    Ok(Json(shown_to(
        &principal,
        &table.routes()[table.position(&id).map_err(RegistryError::Route)?],
    )))
}

pub async fn put(
    admin: AdminState,
    PathParam(id): PathParam<RouteId>,
    Input(route): Input<Box<Route>>,
) -> Result<Stored<Route>, Problem> {
    if route.id.as_ref().is_some_and(|own| *own != id) {
        let advice = "differs from the id in the path; leave it out";
        return Err(InvalidValue::new(advice).in_field("id").into());
    }
    store(admin, RouteChange::Put(id, route)).await
}

pub async fn remove(
    admin: AdminState,
    PathParam(id): PathParam<RouteId>,
) -> Result<NoContent, Problem> {
    admin.registry.edit_routes(RouteChange::Remove(id)).await?;
    Ok(NoContent)
}

async fn store(admin: AdminState, change: RouteChange) -> Result<Stored<Route>, Problem> {
    let (route, created) =
        admin.registry.edit_routes(change).await?.ok_or(RegistryError::Stopped)?;
    let location =
        format!("/api/routes/{}", route.id.as_ref().map(RouteId::to_string).unwrap_or_default());
    Ok(Stored { value: route, created, location })
}

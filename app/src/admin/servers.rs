//! `/register` and `/api/servers`.

use std::net::SocketAddr;

use axum::{
    Json,
    extract::ConnectInfo,
    http::{StatusCode, header},
    response::IntoResponse,
};
use lb_core::{
    model::{Registration, RegistrationInput, ServerId, ServerPatch, ServerView, Switch},
    registry::{Registered, RegistryError},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Shared,
    input::{Input, Named, Query},
    problem::Problem,
};

type Server = Result<Json<ServerView>, Problem>;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Adding {
    /// Refuses to replace a server that is known.
    new: Option<Switch>,
}

pub async fn register(
    admin: Shared,
    caller: ConnectInfo<SocketAddr>,
    input: Input<RegistrationInput>,
) -> Result<impl IntoResponse, Problem> {
    add(admin, caller, Query(Adding::default()), input).await
}

pub async fn add(
    admin: Shared,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    Query(adding): Query<Adding>,
    Input(input): Input<RegistrationInput>,
) -> Result<impl IntoResponse, Problem> {
    let registration = input.resolve(caller.ip())?;
    if registration.spec.labels.get("stub") == Some("true") {
        admin.lab.check_on()?;
    }
    admin.listeners.check_not_own(&registration.spec.url).map_err(|error| error.in_field("url"))?;
    if adding.new == Some(Switch(true)) {
        check_unknown(&admin.registry.servers(), &registration)?;
    }
    let Registered { server, created } = admin.registry.register(registration).await?;
    let location = [(header::LOCATION, format!("/api/servers/{}", server.id))];
    Ok((super::stored(created), location, Json(server)))
}

fn check_unknown(
    servers: &[ServerView],
    Registration { id, spec }: &Registration,
) -> Result<(), Problem> {
    let is_same = |server: &&ServerView| match id {
        Some(id) => server.id == *id,
        None => (&server.pool, &server.url) == (&spec.pool, &spec.url),
    };
    servers.iter().find(is_same).map_or(Ok(()), |ServerView { id, pool, .. }| {
        let advice = format!("{id} is in pool {pool} already; give another id, or remove it first");
        Err(Problem::new(StatusCode::CONFLICT, advice))
    })
}

#[derive(Serialize)]
pub struct Listing {
    servers: Vec<ServerView>,
}

pub async fn list(admin: Shared) -> Json<Listing> {
    Json(Listing { servers: admin.registry.servers() })
}

pub async fn show(admin: Shared, Named(id): Named<ServerId>) -> Server {
    Ok(Json(admin.registry.server(&id)?))
}

pub async fn probes(admin: Shared, Named(id): Named<ServerId>) -> Result<Json<Value>, Problem> {
    let backend = admin.registry.backend(&id).ok_or(RegistryError::NoSuchServer(id))?;
    Ok(Json(json!({"probes": backend.probes()})))
}

pub async fn edit(
    admin: Shared,
    Named(id): Named<ServerId>,
    Input(patch): Input<ServerPatch>,
) -> Server {
    Ok(Json(admin.registry.edit(&id, patch).await?))
}

pub async fn drain(admin: Shared, id: Named<ServerId>) -> Server {
    edit(admin, id, Input(ServerPatch::drain(true))).await
}

pub async fn enable(admin: Shared, id: Named<ServerId>) -> Server {
    edit(admin, id, Input(ServerPatch::drain(false))).await
}

pub async fn remove(admin: Shared, Named(id): Named<ServerId>) -> Result<StatusCode, Problem> {
    admin.registry.remove(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

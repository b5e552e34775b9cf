//! `/register` and `/api/servers`.

use std::net::SocketAddr;

use axum::{
    Json,
    extract::ConnectInfo,
    http::{StatusCode, header},
    response::IntoResponse,
};
use lb_core::{
    model::{RegistrationInput, ServerId, ServerPatch, ServerView},
    registry::{Registered, RegistryError},
};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Shared,
    input::{Input, Named},
    problem::Problem,
};

type Server = Result<Json<ServerView>, Problem>;

pub async fn register(
    admin: Shared,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    Input(input): Input<RegistrationInput>,
) -> Result<impl IntoResponse, Problem> {
    let registration = input.resolve(caller.ip())?;
    if registration.spec.labels.get("stub") == Some("true") {
        admin.lab.check_on()?;
    }
    admin.listeners.check_not_own(&registration.spec.url).map_err(|error| error.in_field("url"))?;
    let Registered { server, created } = admin.registry.register(registration).await?;
    let location = [(header::LOCATION, format!("/api/servers/{}", server.id))];
    Ok((super::stored(created), location, Json(server)))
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

//! `/api/servers`.

use axum::{Json, response::NoContent};
use lb_core::{
    model::{ProbeRun, ServerId, ServerPatch, ServerView},
    registry::RegistryError,
};

use crate::admin::{
    input::{Input, PathParam},
    problem::Problem,
    reply::{Reply, listing},
    state::AdminState,
};

listing!(Servers { servers: ServerView });
listing!(Probes { probes: ProbeRun });

pub async fn list(admin: AdminState) -> Json<Servers> {
    Json(Servers { servers: admin.registry.servers() })
}

pub async fn show(admin: AdminState, PathParam(id): PathParam<ServerId>) -> Reply<ServerView> {
    Ok(Json(admin.registry.server(&id)?))
}

pub async fn probes(admin: AdminState, PathParam(id): PathParam<ServerId>) -> Reply<Probes> {
    let backend = admin.registry.backend(&id).ok_or(RegistryError::NoSuchServer(id))?;
    Ok(Json(Probes { probes: backend.probes() }))
}

pub async fn edit(
    admin: AdminState,
    PathParam(id): PathParam<ServerId>,
    Input(patch): Input<ServerPatch>,
) -> Reply<ServerView> {
    Ok(Json(admin.registry.edit(&id, patch).await?))
}

pub async fn drain(admin: AdminState, id: PathParam<ServerId>) -> Reply<ServerView> {
    edit(admin, id, Input(ServerPatch::drain(true))).await
}

pub async fn enable(admin: AdminState, id: PathParam<ServerId>) -> Reply<ServerView> {
    edit(admin, id, Input(ServerPatch::drain(false))).await
}

pub async fn remove(
    admin: AdminState,
    PathParam(id): PathParam<ServerId>,
) -> Result<NoContent, Problem> {
    admin.registry.remove(&id).await?;
    Ok(NoContent)
}

//! `/api/servers`.

use axum::{Json, response::NoContent};
use lb_core::{
    model::{ProbeRun, ServerId, ServerPatch, ServerView},
    registry::RegistryError,
};

use crate::admin::{
    input::{Input, Named},
    problem::Problem,
    reply::{Reply, listing},
    state::Shared,
};

listing!(Servers { servers: ServerView });
listing!(Probes { probes: ProbeRun });

pub async fn list(admin: Shared) -> Json<Servers> {
    Json(Servers { servers: admin.registry.servers() })
}

pub async fn show(admin: Shared, Named(id): Named<ServerId>) -> Reply<ServerView> {
    Ok(Json(admin.registry.server(&id)?))
}

pub async fn probes(admin: Shared, Named(id): Named<ServerId>) -> Reply<Probes> {
    let backend = admin.registry.backend(&id).ok_or(RegistryError::NoSuchServer(id))?;
    Ok(Json(Probes { probes: backend.probes() }))
}

pub async fn edit(
    admin: Shared,
    Named(id): Named<ServerId>,
    Input(patch): Input<ServerPatch>,
) -> Reply<ServerView> {
    Ok(Json(admin.registry.edit(&id, patch).await?))
}

pub async fn drain(admin: Shared, id: Named<ServerId>) -> Reply<ServerView> {
    edit(admin, id, Input(ServerPatch::drain(true))).await
}

pub async fn enable(admin: Shared, id: Named<ServerId>) -> Reply<ServerView> {
    edit(admin, id, Input(ServerPatch::drain(false))).await
}

pub async fn remove(admin: Shared, Named(id): Named<ServerId>) -> Result<NoContent, Problem> {
    admin.registry.remove(&id).await?;
    Ok(NoContent)
}

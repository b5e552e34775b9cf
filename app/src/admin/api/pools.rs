//! `/api/pools`.

use axum::{Json, response::NoContent};
use lb_core::{
    config::{PoolSettings, to_fields},
    model::{PoolName, PoolView, SampledPick},
    registry::PoolChange,
};
use schemars::JsonSchema;
use serde::Serialize;

use crate::admin::{
    input::{Input, PathParam},
    problem::Problem,
    reply::{KeysOf, Reply, Stored, listing},
    state::AdminState,
};

listing!(Pools { pools: PoolView });
listing!(Picks { picks: SampledPick });

/// What the list shows, and every other key that the file or an edit has set.
#[derive(Serialize, JsonSchema)]
pub struct PoolDetail {
    #[serde(flatten)]
    settings: KeysOf<PoolSettings>,
    #[serde(flatten)]
    view: PoolView,
}

pub async fn list(admin: AdminState) -> Json<Pools> {
    Json(Pools { pools: admin.registry.pools() })
}

pub async fn show(admin: AdminState, PathParam(name): PathParam<PoolName>) -> Reply<PoolDetail> {
    let (view, mut settings) = admin.registry.pool_settings(&name)?;
    settings.health.hide_secrets();
    let (mut settings, shown) = (to_fields(&settings), to_fields(&view));
    settings.retain(|key, _| !shown.contains_key(key));
    Ok(Json(PoolDetail { settings: settings.into(), view }))
}

pub async fn edit(
    admin: AdminState,
    name: PathParam<PoolName>,
    Input(patch): Input<KeysOf<PoolSettings>>,
) -> Reply<PoolDetail> {
    admin.registry.edit_pool(&name.0, PoolChange::Patch(patch.fields)).await?;
    show(admin, name).await
}

pub async fn put(
    admin: AdminState,
    name: PathParam<PoolName>,
    Input(settings): Input<KeysOf<PoolSettings>>,
) -> Result<Stored<PoolDetail>, Problem> {
    let created = admin.registry.edit_pool(&name.0, PoolChange::Put(settings.fields)).await?;
    let location = format!("/api/pools/{}", name.0);
    Ok(Stored { value: show(admin, name).await?.0, created, location })
}

pub async fn remove(
    admin: AdminState,
    PathParam(name): PathParam<PoolName>,
) -> Result<NoContent, Problem> {
    admin.registry.edit_pool(&name, PoolChange::Remove).await?;
    Ok(NoContent)
}

pub async fn picks(admin: AdminState, PathParam(name): PathParam<PoolName>) -> Reply<Picks> {
    Ok(Json(Picks { picks: admin.registry.picks(&name)? }))
}

//! `/api/pools`.

use axum::{Json, http::StatusCode};
use lb_core::{
    config::{Fields, to_fields},
    model::PoolName,
    registry::PoolChange,
};
use serde_json::{Value, json};

use super::{
    Shared,
    input::{Input, Named},
    problem::Problem,
};

type Pool = Result<Json<Fields>, Problem>;

pub async fn list(admin: Shared) -> Json<Value> {
    Json(json!({"pools": admin.registry.pools()}))
}

/// What the list shows, and every other key that the file or an edit has set.
pub async fn show(admin: Shared, Named(name): Named<PoolName>) -> Pool {
    let (view, mut settings) = admin.registry.pool(&name)?;
    settings.health.hide_secrets();
    let mut fields = to_fields(&settings);
    fields.extend(to_fields(&view));
    Ok(Json(fields))
}

pub async fn edit(admin: Shared, name: Named<PoolName>, Input(patch): Input<Fields>) -> Pool {
    admin.registry.edit_pool(&name.0, PoolChange::Patch(patch)).await?;
    show(admin, name).await
}

pub async fn put(
    admin: Shared,
    name: Named<PoolName>,
    Input(settings): Input<Fields>,
) -> Result<(StatusCode, Json<Fields>), Problem> {
    let created = admin.registry.edit_pool(&name.0, PoolChange::Put(settings)).await?;
    Ok((super::stored(created), show(admin, name).await?))
}

pub async fn remove(admin: Shared, Named(name): Named<PoolName>) -> Result<StatusCode, Problem> {
    admin.registry.edit_pool(&name, PoolChange::Remove).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn picks(admin: Shared, Named(name): Named<PoolName>) -> Result<Json<Value>, Problem> {
    Ok(Json(json!({"picks": admin.registry.picks(&name)?})))
}

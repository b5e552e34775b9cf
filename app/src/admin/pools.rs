//! `/api/pools`.

use axum::Json;
use lb_core::model::{PoolName, PoolPatch, PoolView};
use serde_json::{Value, json};

use super::{
    Shared,
    input::{Input, Named},
    problem::Problem,
};

pub async fn list(admin: Shared) -> Json<Value> {
    Json(json!({"pools": admin.registry.pools()}))
}

pub async fn show(admin: Shared, Named(name): Named<PoolName>) -> Result<Json<PoolView>, Problem> {
    Ok(Json(admin.registry.pool(&name)?))
}

pub async fn edit(
    admin: Shared,
    name: Named<PoolName>,
    Input(patch): Input<PoolPatch>,
) -> Result<Json<PoolView>, Problem> {
    admin.registry.edit_pool(&name.0, patch).await?;
    show(admin, name).await
}

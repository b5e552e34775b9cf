//! `/api/stubs`. Stubs spawned here end with the balancer.

use axum::{Json, http::StatusCode};
use lb_core::model::{PoolName, Port, Switch, Weight};
use serde::Deserialize;
use serde_json::{Value, json};
use stub_sdk::{Change, Stub, StubId, StubInfo, Stubs};

use crate::admin::{
    Admin, Shared,
    input::{Input, Named, Query},
    problem::Problem,
};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewStub {
    id: Option<StubId>,
    port: Option<Port>,
    pool: Option<PoolName>,
    weight: Option<Weight>,
    /// It may join a pool that holds real servers.
    confirm: Option<Switch>,
}

impl NewStub {
    pub fn confirmed() -> Self {
        Self { confirm: Some(Switch(true)), ..Self::default() }
    }
}

impl Admin {
    pub async fn spawn_stub(&self, new: NewStub) -> Result<StubInfo, stub_sdk::Error> {
        let mut builder = Stub::builder()
            .this_program()
            .join(&self.as_balancer()?)
            .pool(new.pool.unwrap_or_default())
            .weight(new.weight.unwrap_or_default())
            .port(new.port.map_or(0, Port::get))
            .beside_real_servers(new.confirm == Some(Switch(true)));
        if let Some(id) = new.id {
            builder = builder.id(id);
        }
        let stub = builder.spawn().await?;
        let (info, mut own) = (stub.info().clone(), self.lab.own_stubs.lock().await);
        own.retain(|stub| !stub.has_ended());
        own.push(stub);
        Ok(info)
    }
}

pub async fn list() -> Result<Json<Value>, Problem> {
    Ok(Json(json!({"stubs": Stubs::open()?.list().await?})))
}

pub async fn spawn(
    admin: Shared,
    Input(new): Input<NewStub>,
) -> Result<(StatusCode, Json<StubInfo>), Problem> {
    Ok((StatusCode::CREATED, Json(admin.spawn_stub(new).await?)))
}

pub async fn show(Named(id): Named<StubId>) -> Result<Json<StubInfo>, Problem> {
    Ok(Json(Stubs::open()?.info(&id).await?))
}

pub async fn logs(Named(id): Named<StubId>) -> Result<Json<Value>, Problem> {
    Ok(Json(json!({"lines": Stubs::open()?.last_lines(&id, usize::MAX).await?})))
}

pub async fn set(
    Named(id): Named<StubId>,
    Input(change): Input<Change>,
) -> Result<Json<StubInfo>, Problem> {
    Ok(Json(Stubs::open()?.set(&id, change).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Kill {
    deregister: Option<Switch>,
}

pub async fn kill(
    admin: Shared,
    Named(id): Named<StubId>,
    Query(kill): Query<Kill>,
) -> Result<StatusCode, Problem> {
    let stubs = Stubs::open()?;
    if kill.deregister == Some(Switch(true)) {
        admin.as_balancer()?.deregister(&stubs.info(&id).await?).await?;
    }
    stubs.kill(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

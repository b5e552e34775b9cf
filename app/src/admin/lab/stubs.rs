//! `/api/stubs`. Stubs spawned here end with the balancer.

use axum::{Json, response::NoContent};
use lb_core::model::{PoolName, Port, Switch, Weight};
use schemars::JsonSchema;
use serde::Deserialize;
use stub_sdk::{Change, LogLine, Stub, StubId, StubInfo, Stubs};

use crate::admin::{
    Admin, Shared,
    input::{Input, Named, Query},
    problem::Problem,
    reply::{Reply, Stored, listing},
};

listing!(StubList { stubs: StubInfo });
listing!(StubLog { lines: LogLine });

#[derive(Default, Deserialize, JsonSchema)]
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

pub async fn list() -> Reply<StubList> {
    Ok(Json(StubList { stubs: Stubs::open()?.list().await? }))
}

pub async fn spawn(admin: Shared, Input(new): Input<NewStub>) -> Result<Stored<StubInfo>, Problem> {
    let stub = admin.spawn_stub(new).await?;
    Ok(Stored { location: format!("/api/stubs/{}", stub.id), value: stub, created: true })
}

pub async fn show(Named(id): Named<StubId>) -> Reply<StubInfo> {
    Ok(Json(Stubs::open()?.info(&id).await?))
}

pub async fn logs(Named(id): Named<StubId>) -> Reply<StubLog> {
    Ok(Json(StubLog { lines: Stubs::open()?.last_lines(&id, usize::MAX).await? }))
}

pub async fn set(Named(id): Named<StubId>, Input(change): Input<Change>) -> Reply<StubInfo> {
    Ok(Json(Stubs::open()?.set(&id, change).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Kill {
    deregister: Option<Switch>,
}

pub async fn kill(
    admin: Shared,
    Named(id): Named<StubId>,
    Query(kill): Query<Kill>,
) -> Result<NoContent, Problem> {
    let stubs = Stubs::open()?;
    if kill.deregister == Some(Switch(true)) {
        admin.as_balancer()?.deregister(&stubs.info(&id).await?).await?;
    }
    stubs.kill(&id).await?;
    Ok(NoContent)
}

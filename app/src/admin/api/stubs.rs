//! `/api/stubs`. Stubs spawned here end with the balancer.

use axum::{Json, response::NoContent};
use lb_core::model::Switch;
use schemars::JsonSchema;
use serde::Deserialize;
use stub_sdk::{Change, LogLine, StubId, StubInfo, Stubs};

use crate::admin::{
    input::{Input, PathParam, Query},
    lab::NewStub,
    problem::Problem,
    reply::{Reply, Stored, listing},
    state::AdminState,
};

listing!(StubList { stubs: StubInfo });
listing!(StubLog { lines: LogLine });

pub async fn list() -> Reply<StubList> {
    Ok(Json(StubList { stubs: Stubs::open()?.list().await? }))
}

pub async fn spawn(
    admin: AdminState,
    Input(new): Input<NewStub>,
) -> Result<Stored<StubInfo>, Problem> {
    let stub = admin.spawn_stub(new).await?;
    Ok(Stored { location: format!("/api/stubs/{}", stub.id), value: stub, created: true })
}

pub async fn show(PathParam(id): PathParam<StubId>) -> Reply<StubInfo> {
    Ok(Json(Stubs::open()?.info(&id).await?))
}

pub async fn logs(PathParam(id): PathParam<StubId>) -> Reply<StubLog> {
    Ok(Json(StubLog { lines: Stubs::open()?.last_lines(&id, usize::MAX).await? }))
}

pub async fn set(
    PathParam(id): PathParam<StubId>,
    Input(change): Input<Change>,
) -> Reply<StubInfo> {
    Ok(Json(Stubs::open()?.set(&id, change).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KillOptions {
    deregister: Option<Switch>,
}

pub async fn kill(
    admin: AdminState,
    PathParam(id): PathParam<StubId>,
    Query(kill): Query<KillOptions>,
) -> Result<NoContent, Problem> {
    let stubs = Stubs::open()?;
    if kill.deregister == Some(Switch(true)) {
        admin.as_balancer()?.deregister(&stubs.info(&id).await?).await?;
    }
    stubs.kill(&id).await?;
    Ok(NoContent)
}

//! `/api/stubs`. Stubs spawned here end with the balancer.

use std::time::Duration;

use axum::{Json, http::StatusCode};
use lb_core::model::{PoolName, Port, Switch, Weight};
use serde::Deserialize;
use serde_json::{Value, json};
use stub_sdk::{Balancer, Change, Join, Spawn, Stub, StubId, StubInfo, Stubs};
use tokio::{task::JoinSet, time::timeout};

use super::{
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
}

impl Admin {
    fn as_balancer(&self) -> Result<Balancer, stub_sdk::Error> {
        let token = self.token.as_ref().map(|token| token.reveal().to_owned());
        Ok(Balancer { admin: self.listeners.admin_url().parse()?, token })
    }

    pub async fn spawn_stub(&self, new: NewStub) -> Result<StubInfo, stub_sdk::Error> {
        let join = Join {
            balancer: self.as_balancer()?,
            pool: new.pool.map(|pool| pool.to_string()),
            weight: new.weight.map(|weight| weight.to_string()),
        };
        let spawn = Spawn {
            id: new.id,
            port: new.port.map(Port::get),
            join: Some(join),
            ..Spawn::with_this_program()
        };
        let stub = Stubs::open()?.spawn(spawn).await?;
        self.feed.stubs_changed();
        let (info, mut own) = (stub.info().clone(), self.own_stubs.lock().await);
        own.retain(|stub| !stub.has_ended());
        own.push(stub);
        Ok(info)
    }

    /// They would end with this process anyway, but as orphans, which not every init reaps.
    pub async fn end_own_stubs(&self) {
        let ending: JoinSet<()> = self.own_stubs.lock().await.drain(..).map(Stub::end).collect();
        let _ = timeout(Duration::from_secs(2), ending.join_all()).await;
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

pub async fn set(
    admin: Shared,
    Named(id): Named<StubId>,
    Input(change): Input<Change>,
) -> Result<Json<StubInfo>, Problem> {
    let stub = Stubs::open()?.set(&id, change).await?;
    admin.feed.stubs_changed();
    Ok(Json(stub))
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
    admin.feed.stubs_changed();
    Ok(StatusCode::NO_CONTENT)
}

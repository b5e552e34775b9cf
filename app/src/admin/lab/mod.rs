//! The lab's part of the API: stubs, load and drills.

mod runs;
mod stubs;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::Response,
    routing::get,
};
use runs::Slot;
use serde_json::{Value, json};
use stub_sdk::{Balancer, DrillReport, LoadReport, Stub, Stubs};
pub use stubs::NewStub;
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use super::{Admin, Shared, problem::Problem};

const TIDY_WITHIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Lab {
    pub is_on: bool,
    pub load: Slot<LoadReport>,
    pub drill: Slot<DrillReport>,
    own_stubs: Mutex<Vec<Stub>>,
}

impl Lab {
    pub fn new(is_on: bool) -> Self {
        Self { is_on, ..Self::default() }
    }

    pub fn check_on(&self) -> Result<(), Problem> {
        let advice = "the lab is off, so there are no stubs here; remove `stubs: false` from the config file";
        self.is_on.then_some(()).ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, advice))
    }

    pub fn stubs(&self) -> Result<Stubs, Problem> {
        self.check_on()?;
        Ok(Stubs::open()?)
    }

    /// While the API still answers, so that a drill can take its pool and route away.
    pub async fn stop_runs(&self) {
        let _ =
            timeout(TIDY_WITHIN, async { tokio::join!(self.load.stop(), self.drill.stop()) }).await;
    }
}

impl Admin {
    /// They would end with this process anyway, but stay listed, and be orphans that not every init
    /// reaps.
    pub async fn end_own_stubs(&self) {
        let own = std::mem::take(&mut *self.lab.own_stubs.lock().await);
        let servers = self.registry.servers();
        let listed = servers.iter().filter(|server| {
            own.iter().any(|stub| {
                stub.id().as_str() == server.id.as_str() && stub.url() == server.url.to_string()
            })
        });
        let listed: Vec<_> = listed.map(|server| &server.id).collect();
        let removals = async {
            for id in listed {
                // With a stuck database it stays listed, and is evicted after the next start.
                let _ = self.registry.remove(id).await;
            }
        };
        let _ = timeout(TIDY_WITHIN, removals).await;
        let ending: JoinSet<()> = own.into_iter().map(Stub::end).collect();
        let _ = timeout(TIDY_WITHIN, ending.join_all()).await;
    }

    fn as_balancer(&self) -> Result<Balancer, stub_sdk::Error> {
        let token = self.token.as_ref().map(|token| token.reveal().to_owned());
        Ok(Balancer { admin: self.listeners.admin_url().parse()?, token })
    }
}

pub fn routes(admin: &Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/api/lab", get(about))
        .route("/api/stubs", get(stubs::list).post(stubs::spawn))
        .route("/api/stubs/{id}", get(stubs::show).patch(stubs::set).delete(stubs::kill))
        .route("/api/stubs/{id}/logs", get(stubs::logs))
        .route("/api/load", get(runs::show_load).post(runs::start_load).delete(runs::stop_load))
        .route("/api/drill", get(runs::show_drill).post(runs::start_drill).delete(runs::stop_drill))
        .route_layer(middleware::from_fn_with_state(admin.clone(), only_while_on))
}

async fn only_while_on(admin: Shared, request: Request, next: Next) -> Result<Response, Problem> {
    admin.lab.check_on()?;
    Ok(next.run(request).await)
}

async fn about(admin: Shared) -> Json<Value> {
    let everywhere = admin.listeners.proxy.ip().is_unspecified();
    Json(json!({"proxy_url": admin.listeners.proxy_url(), "listens_everywhere": everywhere}))
}

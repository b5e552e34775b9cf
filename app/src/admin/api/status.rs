//! The balancer as a whole: its process, its events, and reloading it.

use axum::{Extension, Json, http::StatusCode};
use lb_core::{
    config::Database,
    model::{CertificateView, ClusterView, Event, ListenerView, SampledRequest, Timestamp},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::admin::{
    access::Principal,
    input::{Query, event_number},
    problem::Problem,
    process::{Phase, Reloaded},
    reply::{Reply, listing},
    state::AdminState,
    warnings::warnings,
};

listing!(Requests { requests: SampledRequest });
listing!(Events { events: Event });

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub started_at: Timestamp,
    pub listen: String,
    pub admin: String,
    /// HTTPS and the streams.
    pub listeners: Vec<ListenerView>,
    pub certificates: Vec<CertificateView>,
    /// Those that accept connections.
    pub workers: usize,
    pub worker_restarts: u64,
    pub config: Option<String>,
    /// A path, or a URL without its password. `null` if it is in memory.
    pub database: Option<String>,
    /// What an operator should put right.
    pub warnings: Vec<String>,
}

pub async fn status(admin: AdminState, principal: Extension<Principal>) -> Json<Status> {
    let process = &admin.process;
    Json(Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        pid: std::process::id(),
        started_at: process.started_at,
        listen: admin.listeners.proxy.to_string(),
        admin: admin.listeners.admin.to_string(),
        listeners: admin.proxy.listeners(),
        certificates: admin.certificate_store().certificates.clone(),
        workers: admin.proxy.workers(),
        worker_restarts: admin.proxy.worker_restarts(),
        config: process.config.as_ref().map(|path| path.display().to_string()),
        database: (process.database != Database::Memory).then(|| process.database.to_string()),
        warnings: warnings(&admin, principal.role),
    })
}

pub async fn nodes(admin: AdminState) -> Json<ClusterView> {
    Json(admin.registry.cluster())
}

pub async fn reload(admin: AdminState) -> Reply<Reloaded> {
    let unavailable = |why: &str| Problem::new(StatusCode::SERVICE_UNAVAILABLE, why);
    let (request, outcome) = oneshot::channel();
    let busy = "the balancer is busy with other reloads, or stopping; try again";
    admin.process.reloads.try_send(request).map_err(|_| unavailable(busy))?;
    outcome.await.map_err(|_| unavailable(busy))?.map(Json).map_err(|failure| {
        match failure.is_transient {
            true => unavailable(&failure.reason),
            false => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, failure.reason),
        }
    })
}

pub async fn requests(admin: AdminState) -> Json<Requests> {
    Json(Requests { requests: admin.proxy.requests() })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EventsQuery {
    /// The `seq` of an event.
    #[schemars(with = "Option<u64>")]
    after: Option<String>,
}

pub async fn events(admin: AdminState, Query(since): Query<EventsQuery>) -> Reply<Events> {
    let after = event_number(since.after)?.unwrap_or(0);
    Ok(Json(Events { events: admin.registry.events_after(after) }))
}

pub async fn alive() -> &'static str {
    "ok\n"
}

/// The balancer is ready even with no servers. Otherwise an orchestrator would keep traffic away
/// from it, and no server could register.
pub async fn ready(admin: AdminState) -> Result<&'static str, Problem> {
    if admin.process.phase() == Phase::Stopping {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the balancer is shutting down"));
    }
    Ok("ready\n")
}

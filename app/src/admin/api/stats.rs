//! `/api/stats`.

use std::sync::Arc;

use axum::{Json, extract::State};
use lb_core::model::Traffic;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    admin::{live::Feed, state::AdminState},
    dashboard::data::WINDOW_SECONDS,
};

/// Since the process started, but for `recent`.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    #[serde(flatten)]
    pub traffic: Traffic,
    pub statuses: Statuses,
    pub latency_ms: Percentiles,
    pub recent: Recent,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Statuses {
    /// With 101.
    #[serde(rename = "2xx")]
    success: u64,
    #[serde(rename = "3xx")]
    redirect: u64,
    /// With clients that left before any reply.
    #[serde(rename = "4xx")]
    client_error: u64,
    #[serde(rename = "5xx")]
    server_error: u64,
}

/// From the end of a request's head to the start of its reply. `null` with no requests.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Percentiles {
    pub p50: Option<f64>,
    pub p95: Option<f64>,
    pub p99: Option<f64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Recent {
    pub seconds: u32,
    pub requests_per_second: f64,
    /// From 0 to 1.
    pub failed_share: f64,
    pub latency_ms: Percentiles,
}

pub async fn stats(admin: AdminState, feed: State<Arc<Feed>>) -> Json<Stats> {
    let (replies, recent) = (admin.proxy.replies(), feed.recent_figures());
    let [success, redirect, client_error, server_error] = replies.statuses;
    let percentiles = |[p50, p95, p99]: [Option<f64>; 3]| Percentiles { p50, p95, p99 };
    let millis = |percent| replies.percentile(percent).map(|micros| f64::from(micros) / 1000.0);
    Json(Stats {
        traffic: admin.proxy.traffic(),
        statuses: Statuses { success, redirect, client_error, server_error },
        latency_ms: percentiles([50, 95, 99].map(millis)),
        recent: Recent {
            seconds: WINDOW_SECONDS,
            requests_per_second: recent.rate(),
            failed_share: recent.failed_share(),
            latency_ms: percentiles([0, 1, 2].map(|rank| recent.millis(rank))),
        },
    })
}

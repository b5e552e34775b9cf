//! `/api/lab`.

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;

use crate::admin::state::AdminState;

#[derive(Serialize, JsonSchema)]
pub struct LabSetup {
    proxy_url: String,
    listens_everywhere: bool,
}

pub async fn about(admin: AdminState) -> Json<LabSetup> {
    let listens_everywhere = admin.listeners.proxy.ip().is_unspecified();
    Json(LabSetup { proxy_url: admin.listeners.proxy_url(), listens_everywhere })
}

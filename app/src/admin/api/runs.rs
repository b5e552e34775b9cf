//! `/api/load` and `/api/drill`. Their traffic goes to this balancer's own listener and nowhere else.

use axum::Json;
use lb_core::model::{FieldError, InvalidValue};
use schemars::JsonSchema;
use serde::Deserialize;
use stub_sdk::{Drill, DrillReport, Load, LoadReport, Stub};

use crate::admin::{
    input::{Input, LargeInput},
    problem::Problem,
    reply::{Reply, Started},
    state::AdminState,
};

/// The rate is limited because the load generator shares the machine with the proxy.
const MAX_RATE: u32 = 2000;
/// Allows a drill of the maximum size, 64 KiB, even if JSON or a form escapes all of it.
const MAX_DRILL_BODY_KIB: usize = 512;

type StartReply<R> = Result<Started<R>, Problem>;

fn check_rate(rate: u32) -> Result<(), FieldError> {
    let advice = format!(
        "the balancer itself sends up to {MAX_RATE} requests a second; use stubctl for more"
    );
    (rate <= MAX_RATE).then_some(()).ok_or_else(|| InvalidValue::new(advice).in_field("rate"))
}

pub async fn start_load(admin: AdminState, Input(load): Input<Load>) -> StartReply<LoadReport> {
    check_rate(load.rate.get())?;
    admin.lab.load.start(|| load.start(&admin.listeners.proxy_url())).map(Started)
}

pub async fn show_load(admin: AdminState) -> Reply<LoadReport> {
    admin.lab.load.report().map(Json)
}

pub async fn stop_load(admin: AdminState) -> Reply<LoadReport> {
    admin.lab.load.stop().await;
    admin.lab.load.report().map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDrill {
    name: Option<String>,
    yaml: Option<String>,
}

pub async fn start_drill(
    admin: AdminState,
    new: LargeInput<NewDrill, MAX_DRILL_BODY_KIB>,
) -> StartReply<DrillReport> {
    let drill: Drill = match (new.value.name, new.value.yaml) {
        (Some(name), None) => Drill::shipped(&name)?.parse()?,
        (None, Some(yaml)) => yaml.parse()?,
        _ => {
            return Err(Problem::bad_request(
                "give either the `name` of a shipped drill, or `yaml`",
            ));
        }
    };
    check_rate(drill.max_rate())?;
    admin
        .lab
        .drill
        .start(|| drill.start(&admin.as_balancer()?, Stub::builder().this_program()))
        .map(Started)
}

pub async fn show_drill(admin: AdminState) -> Reply<DrillReport> {
    admin.lab.drill.report().map(Json)
}

pub async fn stop_drill(admin: AdminState) -> Reply<DrillReport> {
    admin.lab.drill.stop().await;
    admin.lab.drill.report().map(Json)
}

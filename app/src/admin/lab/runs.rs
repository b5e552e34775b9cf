//! `/api/load` and `/api/drill`. Their traffic goes to this balancer's own listener and nowhere else.

use std::sync::Mutex;

use axum::{Json, http::StatusCode};
use lb_core::model::{FieldError, InvalidValue};
use schemars::JsonSchema;
use serde::Deserialize;
use stub_sdk::{Drill, DrillReport, Load, LoadReport, Run, Stub};

use crate::admin::{
    Shared,
    input::Input,
    lock,
    problem::Problem,
    reply::{Reply, Started},
};

/// The load shares the machine with the proxy.
const HIGHEST_RATE: u32 = 2000;

type Starting<R> = Result<Started<R>, Problem>;

/// The latest run of one kind. Only one is under way at a time.
pub struct Slot<R>(Mutex<Option<Run<R>>>);

impl<R> Default for Slot<R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<R: Clone + Send + Sync + 'static> Slot<R> {
    pub fn latest(&self) -> Option<Run<R>> {
        lock(&self.0).clone()
    }

    pub async fn stop(&self) {
        if let Some(run) = self.latest() {
            run.stop();
            run.finish().await;
        }
    }

    fn start(&self, start: impl FnOnce() -> Result<Run<R>, stub_sdk::Error>) -> Starting<R> {
        let mut latest = lock(&self.0);
        if latest.as_ref().is_some_and(|run| !run.has_ended()) {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "the last one that was started is still running; stop it, or wait for its end",
            ));
        }
        Ok(Started(latest.insert(start()?).report()))
    }

    fn report(&self) -> Reply<R> {
        let none =
            || Problem::new(StatusCode::NOT_FOUND, "none has run yet; POST here to start one");
        self.latest().map(|run| Json(run.report())).ok_or_else(none)
    }
}

fn check_rate(rate: u32) -> Result<(), FieldError> {
    let advice = format!(
        "the balancer itself sends up to {HIGHEST_RATE} requests a second; use stubctl for more"
    );
    (rate <= HIGHEST_RATE).then_some(()).ok_or_else(|| InvalidValue::new(advice).in_field("rate"))
}

pub async fn start_load(admin: Shared, Input(load): Input<Load>) -> Starting<LoadReport> {
    check_rate(load.rate.get())?;
    admin.lab.load.start(|| load.start(&admin.listeners.proxy_url()))
}

pub async fn show_load(admin: Shared) -> Reply<LoadReport> {
    admin.lab.load.report()
}

pub async fn stop_load(admin: Shared) -> Reply<LoadReport> {
    admin.lab.load.stop().await;
    admin.lab.load.report()
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDrill {
    name: Option<String>,
    yaml: Option<String>,
}

pub async fn start_drill(admin: Shared, Input(new): Input<NewDrill>) -> Starting<DrillReport> {
    let drill: Drill = match (new.name, new.yaml) {
        (Some(name), None) => Drill::shipped(&name)?.parse()?,
        (None, Some(yaml)) => yaml.parse()?,
        _ => {
            return Err(Problem::bad_request(
                "give either the `name` of a shipped drill, or `yaml`",
            ));
        }
    };
    check_rate(drill.highest_rate())?;
    admin.lab.drill.start(|| drill.start(&admin.as_balancer()?, Stub::builder().this_program()))
}

pub async fn show_drill(admin: Shared) -> Reply<DrillReport> {
    admin.lab.drill.report()
}

pub async fn stop_drill(admin: Shared) -> Reply<DrillReport> {
    admin.lab.drill.stop().await;
    admin.lab.drill.report()
}

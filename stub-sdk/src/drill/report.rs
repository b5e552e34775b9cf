//! The report of a drill.

use serde::Serialize;

use super::Drill;
use crate::{LoadReport, load::format_millis};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DrillReport {
    pub name: String,
    pub verdict: Verdict,
    /// The drill's own pool, which is gone when the drill is over.
    pub pool: String,
    pub steps: Vec<StepReport>,
    pub incidents: Vec<Incident>,
    /// The totals of all the drill's loads.
    pub requests: LoadReport,
    /// Why the drill could not continue, or could not clean up.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The step has not started. A whole drill never has this verdict.
    Waiting,
    Running,
    Passed,
    Failed,
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct StepReport {
    pub step: String,
    pub verdict: Verdict,
    /// What the step observed.
    pub note: String,
}

/// One `break`, and the `mend` that follows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Incident {
    pub stub: String,
    /// From the break until the balancer had the stub out of rotation.
    pub detect_ms: Option<f64>,
    /// From the mend until the stub was back in rotation.
    pub recover_ms: Option<f64>,
}

impl DrillReport {
    pub(super) fn new(drill: &Drill) -> Self {
        let step = |step: &_| StepReport {
            step: format!("{step}"),
            verdict: Verdict::Waiting,
            note: String::new(),
        };
        Self {
            name: drill.name.clone(),
            verdict: Verdict::Running,
            pool: format!("drill-{:04x}", rand::random::<u16>()),
            steps: drill.steps.iter().map(step).collect(),
            incidents: Vec::new(),
            requests: LoadReport::default(),
            error: None,
        }
    }

    /// The main figures as label and text, for display.
    pub fn summary(&self) -> Vec<(&'static str, String)> {
        let times = |time: fn(&Incident) -> Option<f64>| {
            let known = self.incidents.iter().filter_map(|incident| {
                Some(format!("{} ({})", format_millis(time(incident)?), incident.stub))
            });
            Some(known.collect::<Vec<_>>().join(", "))
                .filter(|list| !list.is_empty())
                .unwrap_or_else(|| "–".to_owned())
        };
        vec![
            ("Time to detect", times(|incident| incident.detect_ms)),
            ("Time to recover", times(|incident| incident.recover_ms)),
            ("Failed requests", format!("{} of {}", self.requests.failed, self.requests.ended)),
        ]
    }
}

impl Verdict {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::Stopped => "stopped",
        }
    }
}

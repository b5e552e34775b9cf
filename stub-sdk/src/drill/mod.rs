//! Drills: scripted failure tests. Each has its own pool and route, so real users never reach its
//! stubs.
//!
//! `script` parses a file into `step`s. `runner` executes them against a `fixture` (the pool, the
//! route and the stubs), while `traffic` sends requests in the background.

mod argument;
mod expect;
mod fixture;
mod report;
mod runner;
mod script;
mod step;
mod traffic;

use std::path::Path;

pub use report::{DrillReport, Incident, StepReport, Verdict};
use serde_json::{Map, Value};
use step::Step;

use crate::{Balancer, Error, Run, StubBuilder};

/// A drill's script, parsed and validated.
///
/// ```no_run
/// use stub_sdk::{Balancer, Drill, Stub, Verdict};
///
/// # async fn example() -> Result<(), stub_sdk::Error> {
/// let drill = Drill::find("crash")?;
/// let report = drill.start(&Balancer::at("127.0.0.1:8900")?, Stub::builder())?.finish().await;
/// assert_eq!(report.verdict, Verdict::Passed, "{report:#?}");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Drill {
    pub name: String,
    pub about: String,
    /// The pool's settings, which the balancer validates.
    pool: Map<String, Value>,
    steps: Vec<Step>,
    source: script::Source,
}

impl Drill {
    /// The name and the YAML of each drill that comes with the crate.
    pub const SHIPPED: [(&str, &str); 4] = [
        ("crash", include_str!("../../drills/crash.yaml")),
        ("slow-server", include_str!("../../drills/slow-server.yaml")),
        ("flapping", include_str!("../../drills/flapping.yaml")),
        ("rolling-deploy", include_str!("../../drills/rolling-deploy.yaml")),
    ];

    pub fn shipped(name: &str) -> Result<&'static str, Error> {
        let wanted = name.trim().to_ascii_lowercase().replace(['_', ' '], "-");
        let found = Self::SHIPPED.into_iter().find(|(known, _)| *known == wanted);
        found.map(|(_, yaml)| yaml).ok_or_else(|| {
            let names = Self::SHIPPED.map(|(name, _)| name).join(", ");
            Error::invalid(format!(
                "there is no drill {name:?}; those that are shipped are {names}"
            ))
        })
    }

    /// Loads a drill from a file, or else the shipped drill of that name.
    pub fn find(file_or_name: impl AsRef<Path>) -> Result<Self, Error> {
        let path = file_or_name.as_ref();
        let is_name = path.extension().is_none() && path.components().count() == 1;
        if is_name && !path.is_file() {
            return Self::shipped(&path.to_string_lossy())?.parse();
        }
        script::read(path)
    }

    /// The highest rate of any load step, in requests a second.
    pub fn max_rate(&self) -> u32 {
        self.steps.iter().filter_map(Step::rate).max().unwrap_or(0)
    }

    /// Starts the drill. `stubs` is the template for its stubs, and sets their executable, for
    /// example.
    pub fn start(
        &self,
        balancer: &Balancer,
        stubs: StubBuilder,
    ) -> Result<Run<DrillReport>, Error> {
        let (drill, balancer) = (self.clone(), balancer.clone());
        Run::start(DrillReport::new(self), async move |context| {
            runner::run(&drill, balancer, stubs, context).await;
        })
    }
}

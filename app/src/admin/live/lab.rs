//! Builds the data of the lab page.

use std::{collections::HashMap, sync::LazyLock};

use stub_sdk::{
    Behaviour, Drill, DrillReport, LoadReport, LogLine, Run, StubInfo, Verdict as Outcome,
};
use tokio::time::timeout;

use super::{feed::STUB_TIMEOUT, frame::Frame};
use crate::{
    admin::lab::Lab,
    dashboard::data::{
        DrillScript, PageData, RunProgress, ServerRow, StubCard, StubRegistration, Tone, Verdict,
    },
};

const LOG_LINES: usize = 60;

static SCRIPTS: LazyLock<Vec<DrillScript>> = LazyLock::new(|| {
    let script = |(_, yaml): &(_, &str)| {
        let Drill { name, about, .. } = yaml.parse().ok()?;
        Some(DrillScript { name, about, yaml: (*yaml).to_owned() })
    };
    Drill::SHIPPED.iter().filter_map(script).collect()
});

pub async fn fill(data: &mut PageData, frame: &Frame, lab: &Lab) {
    let Ok(stubs) = lab.stubs() else { return };
    let labelled = frame.servers().filter(|row| row.view.labels.is_stub());
    let listed: HashMap<_, _> = labelled.map(|row| (row.view.url.to_string(), row)).collect();
    data.stubs =
        frame.stubs.iter().map(|stub| card(stub, listed.get(&stub.url).copied())).collect();
    data.load = lab.load.latest().as_ref().map(load);
    data.drill = lab.drill.latest().as_ref().map(drill);
    data.drills = SCRIPTS.clone();
    if let Ok(id) = data.place.get("logs").parse()
        && let Ok(Ok(lines)) = timeout(STUB_TIMEOUT, stubs.last_lines(&id, LOG_LINES)).await
    {
        data.log = lines
            .into_iter()
            .rev()
            .map(|LogLine { at, text }| (at.parse().unwrap_or_default(), text))
            .collect();
    }
}

pub fn card(stub: &StubInfo, row: Option<&ServerRow>) -> StubCard {
    let Behaviour { status, delay, errors, fault, health, .. } = &stub.behaviour;
    let settings: [(_, &dyn ToString); 5] = [
        ("status", status),
        ("delay", delay),
        ("errors", errors),
        ("fault", fault),
        ("health", health),
    ];
    StubCard {
        id: stub.id.to_string(),
        url: stub.url.clone(),
        pid: stub.pid,
        requests: stub.requests,
        settings: settings.map(|(name, value)| (name.to_owned(), value.to_string())).into(),
        behaviour: stub.behaviour.to_string(),
        listing: row.map(|row| {
            let (tone, status) = row.status();
            StubRegistration {
                id: row.view.id.to_string(),
                pool: row.view.pool.to_string(),
                tone,
                standing: status.to_owned(),
            }
        }),
    }
}

fn load(run: &Run<LoadReport>) -> RunProgress {
    let (is_running, report) = (!run.has_ended(), run.report());
    let (tone, text) = match report.failed {
        _ if is_running => (Tone::Busy, "Sending"),
        _ if report.ended < report.planned => (Tone::Quiet, "Stopped"),
        0 => (Tone::Good, "Done"),
        _ => (Tone::Warn, "Done, with failures"),
    };
    RunProgress {
        is_running,
        verdict: Verdict { tone, text: text.to_owned() },
        done: report.ended,
        planned: report.planned,
        facts: owned(report.summary()),
        bars: report.servers.into_iter().collect(),
        steps: Vec::new(),
    }
}

fn drill(run: &Run<DrillReport>) -> RunProgress {
    let report = run.report();
    let tone = |outcome| match outcome {
        Outcome::Running => Tone::Busy,
        Outcome::Passed => Tone::Good,
        Outcome::Failed => Tone::Bad,
        Outcome::Waiting | Outcome::Stopped => Tone::Quiet,
    };
    let cause = report.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
    RunProgress {
        is_running: report.verdict == Outcome::Running,
        verdict: Verdict {
            tone: tone(report.verdict),
            text: format!("{} {}{cause}", report.name, report.verdict.as_str()),
        },
        done: report
            .steps
            .iter()
            .filter(|step| matches!(step.verdict, Outcome::Passed | Outcome::Failed))
            .count() as u64,
        planned: report.steps.len() as u64,
        facts: owned(report.summary()),
        bars: Vec::new(),
        steps: report
            .steps
            .into_iter()
            .map(|step| (tone(step.verdict), step.step, step.note))
            .collect(),
    }
}

fn owned(facts: Vec<(&str, String)>) -> Vec<(String, String)> {
    facts.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

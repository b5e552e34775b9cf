//! Executes a drill's steps, and measures how fast the balancer reacts to them.

use std::{collections::HashMap, time::Duration};

use futures_util::future::try_join_all;
use serde_json::Value;
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};

use super::{
    Drill, DrillReport, Incident, Verdict,
    expect::{Expectation, RotationState, check_requests},
    fixture::{Fixture, Observer},
    step::Step,
    traffic::Traffic,
};
use crate::{
    Balancer, Change, Delay, Error, StubBuilder, StubId, load::format_millis, run::RunContext,
};

/// How long a new stub has to pass its first probe, and a drained stub has to finish its requests.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a timer gets before it is stopped, so that it can see a state that an `expect` step
/// just saw.
const TIMER_GRACE: Duration = Duration::from_millis(100);

/// A step's note, which is an `Err` if the step failed. The drill continues in both cases.
type StepOutcome = Result<String, String>;

pub(super) async fn run(
    drill: &Drill,
    balancer: Balancer,
    stubs: StubBuilder,
    context: &RunContext<DrillReport>,
) {
    let reports = &context.report;
    let pool = reports.borrow().pool.clone();
    let mut fixture = Fixture::new(Observer { balancer, pool: pool.clone() }, stubs);
    let result = async {
        // A stop does not cancel the set-up, so that everything it creates is recorded and can be
        // removed.
        let traffic = Traffic::new(fixture.set_up(drill).await?, reports.clone())?;
        let mut runner = Runner { fixture: &mut fixture, traffic, reports, timers: HashMap::new() };
        let verdict = tokio::select! {
            verdict = runner.run_steps(&drill.steps) => verdict,
            () = context.stop_requested() => Ok(Verdict::Stopped),
        };
        runner.traffic.abort();
        runner.timers.values().for_each(|(_, timer)| timer.abort());
        verdict
    };
    let result: Result<Verdict, Error> = result.await;
    let cleanup_error = fixture.tear_down().await.err().map(|error| {
        let is_new_cause = !matches!(result, Err(Error::BalancerAway { .. }));
        let cause = if is_new_cause { format!(": {error}") } else { String::new() };
        format!("pool and route {pool} are left behind, with their servers{cause}")
    });
    reports.send_modify(|report| {
        let errors: Vec<_> = result
            .clone()
            .err()
            .map(|error| error.to_string())
            .into_iter()
            .chain(cleanup_error)
            .collect();
        report.verdict = result.ok().filter(|_| errors.is_empty()).unwrap_or(Verdict::Failed);
        report.error = (!errors.is_empty()).then(|| errors.join("; "));
        for step in report.steps.iter_mut().filter(|step| step.verdict == Verdict::Running) {
            step.verdict = report.verdict;
        }
    });
}

struct Runner<'a> {
    fixture: &'a mut Fixture,
    traffic: Traffic,
    reports: &'a watch::Sender<DrillReport>,
    /// Each stub's latest incident, and the task that is timing it.
    timers: HashMap<StubId, (usize, JoinHandle<()>)>,
}

impl Runner<'_> {
    async fn run_steps(&mut self, steps: &[Step]) -> Result<Verdict, Error> {
        let mut overall = Verdict::Passed;
        for (index, step) in steps.iter().enumerate() {
            self.reports.send_modify(|report| report.steps[index].verdict = Verdict::Running);
            let (verdict, note) = match self.run_step(step).await? {
                Ok(note) => (Verdict::Passed, note),
                Err(note) => (Verdict::Failed, note),
            };
            if verdict == Verdict::Failed {
                overall = verdict;
            }
            self.reports.send_modify(|report| {
                (report.steps[index].verdict, report.steps[index].note) = (verdict, note)
            });
        }
        self.traffic.end_phase().await;
        for name in self.timers.keys().cloned().collect::<Vec<_>>() {
            self.stop_timer(&name).await;
        }
        Ok(overall)
    }

    async fn run_step(&mut self, step: &Step) -> Result<StepOutcome, Error> {
        match step {
            Step::Spawn(names) => {
                for name in names {
                    self.fixture.spawn(name).await?;
                }
                return self
                    .wait_for(names, STEP_TIMEOUT, |server| RotationState::In.matches(server))
                    .await;
            }
            Step::Load { load, is_timed } => self.traffic.start(load, *is_timed).await?,
            Step::Wait(time) => sleep(time.get()).await,
            Step::Break(name, change) => self.break_stub(name, change.clone()).await?,
            Step::Set(name, change) => self.fixture.set(name, change.clone()).await?,
            Step::Mend(name) => self.mend(name).await?,
            Step::Drain(name) => {
                self.fixture.drain(name).await?;
                return self
                    .wait_for(std::slice::from_ref(name), STEP_TIMEOUT, |server| {
                        server["in_flight"] == 0
                    })
                    .await;
            }
            Step::Remove(name) => {
                self.stop_timer(name).await;
                self.fixture.remove(name).await?;
            }
            Step::Expect(Expectation::Rotation { stubs, state, within, hold_for }) => {
                return self.expect(stubs, *state, *within, *hold_for).await;
            }
            Step::Expect(Expectation::Requests { failed, p99 }) => {
                return Ok(check_requests(&self.traffic.take_report().await?, *failed, *p99));
            }
        }
        Ok(Ok(String::new()))
    }

    async fn break_stub(&mut self, name: &StubId, change: Option<Change>) -> Result<(), Error> {
        self.stop_timer(name).await;
        let was_in = self
            .fixture
            .observer
            .poll_until(name, Some(Instant::now()), |server| RotationState::In.matches(server));
        let was_in = was_in.await?.is_ok();
        let (start, incident) = (Instant::now(), self.reports.borrow().incidents.len());
        match change {
            Some(change) => self.fixture.set(name, change).await?,
            None => self.fixture.crash(name).await?,
        }
        let new = Incident { stub: name.to_string(), ..Incident::default() };
        self.reports.send_modify(|report| report.incidents.push(new));
        // If the stub was already out of rotation, the balancer has nothing to detect.
        if was_in {
            self.start_timer(name, incident, start, RotationState::Out);
        }
        Ok(())
    }

    async fn mend(&mut self, name: &StubId) -> Result<(), Error> {
        let incident = self.stop_timer(name).await;
        let start = Instant::now();
        if self.fixture.is_alive(name) {
            self.fixture.set(name, Change::normal()).await?;
        } else {
            self.fixture.spawn(name).await?;
        }
        self.fixture.undrain(name).await?;
        // A stub that never left the rotation has no recovery time.
        let awaits_recovery = |&index: &usize| {
            matches!(
                self.reports.borrow().incidents[index],
                Incident { detect_ms: Some(_), recover_ms: None, .. }
            )
        };
        if let Some(incident) = incident.filter(awaits_recovery) {
            self.start_timer(name, incident, start, RotationState::In);
        }
        Ok(())
    }

    /// Records in the background how long the stub takes to reach `state`, while later steps run.
    fn start_timer(
        &mut self,
        name: &StubId,
        incident: usize,
        start: Instant,
        state: RotationState,
    ) {
        let (observer, reports, stub) =
            (self.fixture.observer.clone(), self.reports.clone(), name.clone());
        let timer = tokio::spawn(async move {
            if observer.poll_until(&stub, None, |server| state.matches(server)).await.is_ok() {
                reports.send_modify(|report| {
                    let Incident { detect_ms, recover_ms, .. } = &mut report.incidents[incident];
                    *(if state == RotationState::In { recover_ms } else { detect_ms }) =
                        Some(millis_since(start));
                });
            }
        });
        self.timers.insert(name.clone(), (incident, timer));
    }

    /// Stops the stub's timer, and returns the index of the incident that it was timing.
    async fn stop_timer(&mut self, name: &StubId) -> Option<usize> {
        let (incident, mut timer) = self.timers.remove(name)?;
        let _ = timeout(TIMER_GRACE, &mut timer).await;
        timer.abort();
        Some(incident)
    }

    async fn expect(
        &self,
        stubs: &[StubId],
        state: RotationState,
        within: Delay,
        hold_for: Delay,
    ) -> Result<StepOutcome, Error> {
        let reached = self.wait_for(stubs, within.get(), |server| state.matches(server)).await?;
        if reached.is_err() || hold_for.get().is_zero() {
            return Ok(reached);
        }
        let (observer, end) = (&self.fixture.observer, Some(Instant::now() + hold_for.get()));
        let violations = stubs
            .iter()
            .map(|name| observer.poll_until(name, end, |server| !state.matches(server)));
        let violation = stubs
            .iter()
            .zip(try_join_all(violations).await?)
            .find_map(|(name, violation)| Some((name, violation.ok()?)));
        Ok(violation.map_or(Ok(String::new()), |(name, server)| {
            Err(format!("it did not last: {}", describe_server(name, &server)))
        }))
    }

    async fn wait_for(
        &self,
        stubs: &[StubId],
        within: Duration,
        matches: impl Fn(&Value) -> bool,
    ) -> Result<StepOutcome, Error> {
        let start = Instant::now();
        for name in stubs {
            if let Err(server) =
                self.fixture.observer.poll_until(name, Some(start + within), &matches).await?
            {
                return Ok(Err(describe_server(name, &server)));
            }
        }
        Ok(Ok(format!("after {}", format_millis(millis_since(start)))))
    }
}

fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_micros() as f64 / 1000.0
}

fn describe_server(name: &StubId, server: &Value) -> String {
    let text =
        |field: &str| server[field].as_str().unwrap_or_default().replace(char::is_control, " ");
    format!(
        "{name} was {} ({}), with its breaker {}",
        text("state"),
        text("reason"),
        text("breaker")
    )
}

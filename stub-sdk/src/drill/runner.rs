//! Taking a drill's steps, and timing the balancer's answers to them.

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
    expect::{Expectation, Standing, judge},
    fixture::{Lookout, Stage},
    step::Step,
    traffic::Traffic,
};
use crate::{Balancer, Change, Delay, Error, StubBuilder, StubId, load::brief, run::Runner};

/// For a new stub to pass its first probe, and for a drained one's requests to finish.
const PATIENCE: Duration = Duration::from_secs(30);
/// For a stopwatch to see what an expectation has just seen.
const LAST_LOOK: Duration = Duration::from_millis(100);

/// What a step found, as an error if it missed its aim. The drill goes on after either.
type Finding = Result<String, String>;

pub(super) async fn perform(
    drill: &Drill,
    balancer: Balancer,
    stubs: StubBuilder,
    runner: &Runner<DrillReport>,
) {
    let reports = &runner.report;
    let pool = reports.borrow().pool.clone();
    let mut stage = Stage::new(Lookout { balancer, pool: pool.clone() }, stubs);
    let played = async {
        // Not cut short by a stop, so that all which it makes is known and can be cleared.
        let traffic = Traffic::new(stage.set_up(drill).await?, reports.clone())?;
        let mut play = Play { stage: &mut stage, traffic, reports, stopwatches: HashMap::new() };
        let verdict = tokio::select! {
            verdict = play.all(&drill.steps) => verdict,
            () = runner.told_to_stop() => Ok(Verdict::Stopped),
        };
        play.traffic.abandon();
        play.stopwatches.values().for_each(|(_, timing)| timing.abort());
        verdict
    };
    let played: Result<Verdict, Error> = played.await;
    let left = stage.clear().await.err().map(|error| {
        let is_news = !matches!(played, Err(Error::BalancerAway { .. }));
        let cause = if is_news { format!(": {error}") } else { String::new() };
        format!("pool and route {pool} are left behind, with their servers{cause}")
    });
    reports.send_modify(|report| {
        let errors: Vec<_> =
            played.clone().err().map(|error| error.to_string()).into_iter().chain(left).collect();
        report.verdict = played.ok().filter(|_| errors.is_empty()).unwrap_or(Verdict::Failed);
        report.error = (!errors.is_empty()).then(|| errors.join("; "));
        for step in report.steps.iter_mut().filter(|step| step.verdict == Verdict::Running) {
            step.verdict = report.verdict;
        }
    });
}

struct Play<'a> {
    stage: &'a mut Stage,
    traffic: Traffic,
    reports: &'a watch::Sender<DrillReport>,
    /// Each stub's latest incident, and the task that is timing it.
    stopwatches: HashMap<StubId, (usize, JoinHandle<()>)>,
}

impl Play<'_> {
    async fn all(&mut self, steps: &[Step]) -> Result<Verdict, Error> {
        let mut whole = Verdict::Passed;
        for (index, step) in steps.iter().enumerate() {
            self.reports.send_modify(|report| report.steps[index].verdict = Verdict::Running);
            let (verdict, note) = match self.one(step).await? {
                Ok(note) => (Verdict::Passed, note),
                Err(note) => (Verdict::Failed, note),
            };
            if verdict == Verdict::Failed {
                whole = verdict;
            }
            self.reports.send_modify(|report| {
                (report.steps[index].verdict, report.steps[index].note) = (verdict, note)
            });
        }
        self.traffic.end().await;
        for name in self.stopwatches.keys().cloned().collect::<Vec<_>>() {
            self.stop_timing(&name).await;
        }
        Ok(whole)
    }

    async fn one(&mut self, step: &Step) -> Result<Finding, Error> {
        match step {
            Step::Spawn(names) => {
                for name in names {
                    self.stage.spawn(name).await?;
                }
                return self.reach(names, PATIENCE, |server| Standing::In.fits(server)).await;
            }
            Step::Load { load, is_timed } => self.traffic.start(load, *is_timed).await?,
            Step::Wait(time) => sleep(time.get()).await,
            Step::Break(name, change) => self.break_stub(name, change.clone()).await?,
            Step::Set(name, change) => self.stage.set(name, change.clone()).await?,
            Step::Mend(name) => self.mend(name).await?,
            Step::Drain(name) => {
                self.stage.drain(name).await?;
                return self
                    .reach(std::slice::from_ref(name), PATIENCE, |server| server["in_flight"] == 0)
                    .await;
            }
            Step::Remove(name) => {
                self.stop_timing(name).await;
                self.stage.remove(name).await?;
            }
            Step::Expect(Expectation::Standing { stubs, standing, within, lasts }) => {
                return self.expect(stubs, *standing, *within, *lasts).await;
            }
            Step::Expect(Expectation::Requests { failed, p99 }) => {
                return Ok(judge(&self.traffic.take().await?, *failed, *p99));
            }
        }
        Ok(Ok(String::new()))
    }

    async fn break_stub(&mut self, name: &StubId, change: Option<Change>) -> Result<(), Error> {
        self.stop_timing(name).await;
        let was_in = self
            .stage
            .lookout
            .until(name, Some(Instant::now()), |server| Standing::In.fits(server));
        let was_in = was_in.await?.is_ok();
        let (began, incident) = (Instant::now(), self.reports.borrow().incidents.len());
        match change {
            Some(change) => self.stage.set(name, change).await?,
            None => self.stage.crash(name).await?,
        }
        let new = Incident { stub: name.to_string(), ..Incident::default() };
        self.reports.send_modify(|report| report.incidents.push(new));
        // What was out already leaves the balancer nothing to detect.
        if was_in {
            self.time(name, incident, began, Standing::Out);
        }
        Ok(())
    }

    async fn mend(&mut self, name: &StubId) -> Result<(), Error> {
        let incident = self.stop_timing(name).await;
        let began = Instant::now();
        if self.stage.is_alive(name) {
            self.stage.set(name, Change::normal()).await?;
        } else {
            self.stage.spawn(name).await?;
        }
        self.stage.undrain(name).await?;
        // What never left the rotation has nothing to recover from.
        let awaits_recovery = |&index: &usize| {
            matches!(
                self.reports.borrow().incidents[index],
                Incident { detect_ms: Some(_), recover_ms: None, .. }
            )
        };
        if let Some(incident) = incident.filter(awaits_recovery) {
            self.time(name, incident, began, Standing::In);
        }
        Ok(())
    }

    /// Notes the time at which the stub has `standing`, while later steps go on.
    fn time(&mut self, name: &StubId, incident: usize, began: Instant, standing: Standing) {
        let (lookout, reports, stub) =
            (self.stage.lookout.clone(), self.reports.clone(), name.clone());
        let timing = tokio::spawn(async move {
            if lookout.until(&stub, None, |server| standing.fits(server)).await.is_ok() {
                reports.send_modify(|report| {
                    let Incident { detect_ms, recover_ms, .. } = &mut report.incidents[incident];
                    *(if standing == Standing::In { recover_ms } else { detect_ms }) =
                        Some(millis_since(began));
                });
            }
        });
        self.stopwatches.insert(name.clone(), (incident, timing));
    }

    /// Gives the incident that was being timed.
    async fn stop_timing(&mut self, name: &StubId) -> Option<usize> {
        let (incident, mut timing) = self.stopwatches.remove(name)?;
        let _ = timeout(LAST_LOOK, &mut timing).await;
        timing.abort();
        Some(incident)
    }

    async fn expect(
        &self,
        stubs: &[StubId],
        standing: Standing,
        within: Delay,
        lasts: Delay,
    ) -> Result<Finding, Error> {
        let reached = self.reach(stubs, within.get(), |server| standing.fits(server)).await?;
        if reached.is_err() || lasts.get().is_zero() {
            return Ok(reached);
        }
        let (lookout, end) = (&self.stage.lookout, Some(Instant::now() + lasts.get()));
        let lapses =
            stubs.iter().map(|name| lookout.until(name, end, |server| !standing.fits(server)));
        let lapse = stubs
            .iter()
            .zip(try_join_all(lapses).await?)
            .find_map(|(name, lapse)| Some((name, lapse.ok()?)));
        Ok(lapse.map_or(Ok(String::new()), |(name, server)| {
            Err(format!("it did not last: {}", stood(name, &server)))
        }))
    }

    async fn reach(
        &self,
        stubs: &[StubId],
        within: Duration,
        fits: impl Fn(&Value) -> bool,
    ) -> Result<Finding, Error> {
        let began = Instant::now();
        for name in stubs {
            if let Err(server) = self.stage.lookout.until(name, Some(began + within), &fits).await?
            {
                return Ok(Err(stood(name, &server)));
            }
        }
        Ok(Ok(format!("after {}", brief(millis_since(began)))))
    }
}

fn millis_since(moment: Instant) -> f64 {
    moment.elapsed().as_micros() as f64 / 1000.0
}

fn stood(name: &StubId, server: &Value) -> String {
    let word =
        |field: &str| server[field].as_str().unwrap_or_default().replace(char::is_control, " ");
    format!(
        "{name} was {} ({}), with its breaker {}",
        word("state"),
        word("reason"),
        word("breaker")
    )
}

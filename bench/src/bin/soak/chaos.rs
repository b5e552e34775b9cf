//! The servers, and the faults that are injected into them. Only one server is broken at a time, so
//! that the others can serve. Stalls and upgrades break no server, so they excuse no failure.

use std::{collections::BTreeMap, time::Duration};

use bench::Result;
use rand::{RngExt, rngs::StdRng, seq::SliceRandom};
use reqwest::Method;
use rustix::process::Pid;
use serde_json::Value;
use stub_sdk::{Change, Fault, Health, Stub, Stubs};
use tokio::time::{Instant, sleep};

use crate::{
    audit::Audit,
    balancer::{Balancer, REQUEST_TIMEOUT},
    stall::stall,
    streaming::{LEASE, StreamingServer},
};

const STUBS: usize = 6;
const STREAMING_SERVERS: usize = 3;
/// Long enough for probes to time out, and short enough that no request has to.
const MAX_STALL: Duration = REQUEST_TIMEOUT.saturating_sub(Duration::from_secs(1));
const _: () = assert!(LEASE.as_millis() < MAX_STALL.as_millis());
/// After a stall, the balancer gets this long to act on the timers that have expired.
const EVICTION_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Incident {
    /// A stub crashes, and returns on another port with the same id.
    Crash,
    /// A stub crashes, and a stub with a new id replaces it.
    Replace,
    /// A server in pool `live` crashes, and returns on another port with the same id.
    CrashLive,
    /// A stub fails its probes until it is evicted, and then registers again. No request may fail.
    Flap,
    /// A stub is drained and enabled again. No request may fail.
    Drain,
    Reset,
    Cut,
    Hang,
    Errors,
    /// A stub gets SIGSTOP, and later SIGCONT.
    StallOne,
    /// The same for every server of pool `default` at once.
    StallAll,
    StallBalancer,
    /// The balancer is stopped for longer than the leases of pool `live`.
    StallPastLease,
    /// The balancer gets SIGUSR2.
    Upgrade,
}

/// Upgrades are not among these, because they start the gauges afresh.
const INCIDENTS: [Incident; 13] = {
    use Incident::*;
    [
        Crash,
        Replace,
        CrashLive,
        Flap,
        Drain,
        Reset,
        Cut,
        Hang,
        Errors,
        StallOne,
        StallAll,
        StallBalancer,
        StallPastLease,
    ]
};

pub struct Chaos<'a> {
    balancer: &'a Balancer,
    audit: &'a Audit,
    rng: StdRng,
    stubs: Vec<Stub>,
    streaming: BTreeMap<String, StreamingServer>,
    /// What is left of the current round, in which each incident happens once.
    round: Vec<Incident>,
    /// The `seq` of the latest event that has been read.
    last_event: u64,
    pub incidents: BTreeMap<Incident, usize>,
    pub problems: Vec<String>,
}

impl<'a> Chaos<'a> {
    pub async fn start(balancer: &'a Balancer, audit: &'a Audit, rng: StdRng) -> Result<Self> {
        let (stubs, streaming, round, last_event, incidents, problems) = Default::default();
        let mut chaos =
            Self { balancer, audit, rng, stubs, streaming, round, last_event, incidents, problems };
        for number in 0..STUBS {
            chaos.spawn(&format!("stub-{number}")).await?;
        }
        for number in 0..STREAMING_SERVERS {
            chaos.start_streaming(format!("live-{number}")).await?;
        }
        Ok(chaos)
    }

    async fn spawn(&mut self, id: &str) -> Result<()> {
        let among = Stubs::in_folder(self.balancer.folder.path().join("stubs"))?;
        let balancer = stub_sdk::Balancer { admin: self.balancer.admin.parse()?, token: None };
        let stub = Stub::builder().executable(&self.balancer.program).among(&among).id(id);
        let stub = stub.behave(Change::new().jitter(Duration::from_millis(4))).join(&balancer);
        self.stubs.push(stub.spawn().await?);
        self.balancer.wait_for_state(id, "healthy").await
    }

    async fn start_streaming(&mut self, id: String) -> Result<()> {
        self.streaming.insert(id.clone(), StreamingServer::start(self.balancer, &id).await?);
        self.balancer.wait_for_state(&id, "healthy").await
    }

    /// With `upgrades`, every second incident is an upgrade.
    pub async fn run_until(&mut self, end: Instant, upgrades: bool) -> Result<()> {
        for is_upgrade in [false, upgrades].into_iter().cycle().take_while(|_| Instant::now() < end)
        {
            let incident = if is_upgrade { Incident::Upgrade } else { self.next_incident() };
            self.inject(incident).await?;
            sleep(Duration::from_millis(self.rng.random_range(..500_u64))).await;
        }
        Ok(())
    }

    fn next_incident(&mut self) -> Incident {
        if self.round.is_empty() {
            self.round.extend(INCIDENTS);
            self.round.shuffle(&mut self.rng);
        }
        self.round.remove(0)
    }

    /// Returns the evictions among the events since the last call.
    async fn new_evictions(&mut self) -> Result<Vec<Value>> {
        let mut events = self.balancer.events(self.last_event).await?;
        self.last_event =
            events.last().and_then(|it| it["seq"].as_u64()).unwrap_or(self.last_event);
        events.retain(|event| event["to"] == "evicted");
        Ok(events)
    }

    /// Runs an incident that must evict no server, and waits until every server is healthy again.
    async fn expect_no_eviction(
        &mut self,
        incident: Incident,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        self.new_evictions().await?;
        work.await?;
        sleep(EVICTION_DELAY).await;
        for event in self.new_evictions().await? {
            self.problems.push(format!("{incident:?} evicted a server: {event}"));
            let enable =
                format!("/api/servers/{}/enable", event["server"].as_str().unwrap_or_default());
            self.balancer.call(Method::POST, &enable, &Value::Null).await?;
        }
        let stubs = self.stubs.iter().map(|stub| stub.id().as_str());
        for id in stubs.chain(self.streaming.keys().map(String::as_str)) {
            self.balancer.wait_for_state(id, "healthy").await?;
        }
        Ok(())
    }

    fn stall_length(&mut self, incident: Incident) -> Duration {
        match incident {
            Incident::StallPastLease => MAX_STALL,
            _ => MAX_STALL.mul_f64(self.rng.random_range(0.25..=1.0)),
        }
    }

    pub async fn inject(&mut self, incident: Incident) -> Result<()> {
        *self.incidents.entry(incident).or_default() += 1;
        let (balancer, start_time) = (self.balancer, Instant::now());
        let outage = sleep(Duration::from_millis(self.rng.random_range(200..3000)));
        let index = self.rng.random_range(..STUBS);
        let mut id = self.stubs[index].id().to_string();
        let server = format!("/api/servers/{id}");
        let fault = match incident {
            Incident::Reset => Change::new().fault(Fault::Reset),
            Incident::Cut => Change::new().fault(Fault::Cut),
            Incident::Hang => Change::new().fault(Fault::Hang),
            _ => Change::new().errors(50.0),
        };
        match incident {
            Incident::StallOne
            | Incident::StallAll
            | Incident::StallBalancer
            | Incident::StallPastLease => {
                let pid = |stub: &Stub| Pid::from_raw(stub.info().pid.cast_signed());
                let processes = match incident {
                    Incident::StallOne => Vec::from_iter(pid(&self.stubs[index])),
                    Incident::StallAll => self.stubs.iter().filter_map(pid).collect(),
                    _ => vec![balancer.pid()],
                };
                let length = self.stall_length(incident);
                return self.expect_no_eviction(incident, stall(&processes, length)).await;
            }
            Incident::Upgrade => {
                self.problems.extend(balancer.check_for_faults().await?);
                return self.expect_no_eviction(incident, balancer.upgrade()).await;
            }
            Incident::Crash | Incident::Replace => {
                self.stubs.swap_remove(index).crash().await?;
                outage.await;
                if incident == Incident::Replace {
                    balancer.call(Method::DELETE, &server, &Value::Null).await?;
                    self.spawn(&format!("heir-{}", self.incidents[&incident])).await?;
                } else {
                    self.spawn(&id).await?;
                }
            }
            Incident::CrashLive => {
                id = format!("live-{}", index % STREAMING_SERVERS);
                self.streaming.remove(&id);
                outage.await;
                self.start_streaming(id.clone()).await?;
            }
            Incident::Flap => {
                self.stubs[index].set(Change::new().health(Health::Fail)).await?;
                balancer.wait_for_state(&id, "evicted").await?;
                self.stubs[index].set(Change::new().health(Health::Pass)).await?;
                return balancer.wait_for_state(&id, "healthy").await;
            }
            Incident::Drain => {
                balancer.call(Method::POST, &format!("{server}/drain"), &Value::Null).await?;
                outage.await;
                balancer.call(Method::POST, &format!("{server}/enable"), &Value::Null).await?;
                return balancer.wait_for_state(&id, "healthy").await;
            }
            Incident::Reset | Incident::Cut | Incident::Hang | Incident::Errors => {
                self.stubs[index].set(fault).await?;
                outage.await;
                self.stubs[index].set(Change::new().fault(Fault::None).errors(0.0)).await?;
            }
        }
        self.audit.record_outage(id, incident, start_time);
        Ok(())
    }
}

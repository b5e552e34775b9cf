//! The servers, and the faults that are injected into them. Only one server is broken at a time, so
//! that the others can serve.

use std::{collections::BTreeMap, time::Duration};

use bench::Result;
use rand::{RngExt, rngs::StdRng};
use reqwest::Method;
use serde_json::{Value, json};
use stub_sdk::{Change, Fault, Health, Stub, Stubs};
use tokio::time::{Instant, sleep};

use crate::{audit::Audit, balancer::Balancer, streaming::StreamingServer};

const STUBS: usize = 6;
const STREAMING_SERVERS: usize = 3;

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
}

const INCIDENTS: [Incident; 9] = {
    use Incident::*;
    [Crash, Replace, CrashLive, Flap, Drain, Reset, Cut, Hang, Errors]
};

pub struct Chaos<'a> {
    balancer: &'a Balancer,
    audit: &'a Audit,
    rng: StdRng,
    stubs: Vec<Stub>,
    streaming: BTreeMap<String, StreamingServer>,
    pub incidents: BTreeMap<Incident, usize>,
}

impl<'a> Chaos<'a> {
    pub async fn start(balancer: &'a Balancer, audit: &'a Audit, rng: StdRng) -> Result<Self> {
        let (stubs, streaming, incidents) = Default::default();
        let mut chaos = Self { balancer, audit, rng, stubs, streaming, incidents };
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
        let server = StreamingServer::start().await?;
        let body = json!({"id": id, "pool": "live", "port": server.port});
        self.balancer.call(Method::POST, "/register", &body).await?;
        self.streaming.insert(id.clone(), server);
        self.balancer.wait_for_state(&id, "healthy").await
    }

    pub async fn run_until(&mut self, end: Instant) -> Result<()> {
        while Instant::now() < end {
            let incident = INCIDENTS[self.rng.random_range(..INCIDENTS.len())];
            *self.incidents.entry(incident).or_default() += 1;
            self.inject(incident).await?;
            sleep(Duration::from_millis(self.rng.random_range(..500_u64))).await;
        }
        Ok(())
    }

    async fn inject(&mut self, incident: Incident) -> Result<()> {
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

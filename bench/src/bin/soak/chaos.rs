//! The servers, and the trouble that is made for them: one at a time, so that others can serve.

use std::{collections::BTreeMap, time::Duration};

use bench::Result;
use rand::{RngExt, rngs::StdRng};
use reqwest::Method;
use serde_json::{Value, json};
use stub_sdk::{Change, Fault, Health, Stub, Stubs};
use tokio::time::{Instant, sleep};

use crate::{audit::Ledger, balancer::Balancer, streaming::LiveServer};

const STUBS: usize = 6;
const LIVE_SERVERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deed {
    /// It comes back on another port, under its old id.
    Crash,
    /// It crashes, and one with a new id takes its place.
    Replace,
    CrashLive,
    /// It fails its probes until it is evicted, and registers again. No request may fail.
    Flap,
    /// No request may fail.
    Drain,
    Reset,
    Cut,
    Hang,
    Errors,
}

const DEEDS: [Deed; 9] = {
    use Deed::*;
    [Crash, Replace, CrashLive, Flap, Drain, Reset, Cut, Hang, Errors]
};

pub struct Cast<'a> {
    balancer: &'a Balancer,
    ledger: &'a Ledger,
    rng: StdRng,
    stubs: Vec<Stub>,
    live: BTreeMap<String, LiveServer>,
    pub deeds: BTreeMap<Deed, usize>,
}

impl<'a> Cast<'a> {
    pub async fn assemble(balancer: &'a Balancer, ledger: &'a Ledger, rng: StdRng) -> Result<Self> {
        let (stubs, live, deeds) = Default::default();
        let mut cast = Self { balancer, ledger, rng, stubs, live, deeds };
        for number in 0..STUBS {
            cast.spawn(&format!("stub-{number}")).await?;
        }
        for number in 0..LIVE_SERVERS {
            cast.start_live(format!("live-{number}")).await?;
        }
        Ok(cast)
    }

    async fn spawn(&mut self, id: &str) -> Result<()> {
        let among = Stubs::in_folder(self.balancer.folder.path().join("stubs"))?;
        let balancer = stub_sdk::Balancer { admin: self.balancer.admin.parse()?, token: None };
        let stub = Stub::builder().executable(&self.balancer.program).among(&among).id(id);
        let stub = stub.behave(Change::new().jitter(Duration::from_millis(4))).join(&balancer);
        self.stubs.push(stub.spawn().await?);
        self.balancer.until_state(id, "healthy").await
    }

    async fn start_live(&mut self, id: String) -> Result<()> {
        let server = LiveServer::start().await?;
        let body = json!({"id": id, "pool": "live", "port": server.port});
        self.balancer.call(Method::POST, "/register", &body).await?;
        self.live.insert(id.clone(), server);
        self.balancer.until_state(&id, "healthy").await
    }

    pub async fn make_trouble(&mut self, end: Instant) -> Result<()> {
        while Instant::now() < end {
            let deed = DEEDS[self.rng.random_range(..DEEDS.len())];
            *self.deeds.entry(deed).or_default() += 1;
            self.commit(deed).await?;
            sleep(Duration::from_millis(self.rng.random_range(..500_u64))).await;
        }
        Ok(())
    }

    async fn commit(&mut self, deed: Deed) -> Result<()> {
        let (balancer, began) = (self.balancer, Instant::now());
        let lasting = sleep(Duration::from_millis(self.rng.random_range(200..3000)));
        let place = self.rng.random_range(..STUBS);
        let mut id = self.stubs[place].id().to_string();
        let server = format!("/api/servers/{id}");
        let fault = match deed {
            Deed::Reset => Change::new().fault(Fault::Reset),
            Deed::Cut => Change::new().fault(Fault::Cut),
            Deed::Hang => Change::new().fault(Fault::Hang),
            _ => Change::new().errors(50.0),
        };
        match deed {
            Deed::Crash | Deed::Replace => {
                self.stubs.swap_remove(place).crash().await?;
                lasting.await;
                if deed == Deed::Replace {
                    balancer.call(Method::DELETE, &server, &Value::Null).await?;
                    self.spawn(&format!("heir-{}", self.deeds[&deed])).await?;
                } else {
                    self.spawn(&id).await?;
                }
            }
            Deed::CrashLive => {
                id = format!("live-{}", place % LIVE_SERVERS);
                self.live.remove(&id);
                lasting.await;
                self.start_live(id.clone()).await?;
            }
            Deed::Flap => {
                self.stubs[place].set(Change::new().health(Health::Fail)).await?;
                balancer.until_state(&id, "evicted").await?;
                self.stubs[place].set(Change::new().health(Health::Pass)).await?;
                return balancer.until_state(&id, "healthy").await;
            }
            Deed::Drain => {
                balancer.call(Method::POST, &format!("{server}/drain"), &Value::Null).await?;
                lasting.await;
                balancer.call(Method::POST, &format!("{server}/enable"), &Value::Null).await?;
                return balancer.until_state(&id, "healthy").await;
            }
            Deed::Reset | Deed::Cut | Deed::Hang | Deed::Errors => {
                self.stubs[place].set(fault).await?;
                lasting.await;
                self.stubs[place].set(Change::new().fault(Fault::None).errors(0.0)).await?;
            }
        }
        self.ledger.note_outage(id, deed, began);
        Ok(())
    }
}

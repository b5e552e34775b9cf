//! The lab's part of the API: stubs, load and drills.

pub mod runs;
pub mod stubs;

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use axum::Json;
use runs::Slot;
use rustix::process::{Pid, test_kill_process};
use schemars::JsonSchema;
use serde::Serialize;
use stub_sdk::{Balancer, DrillReport, LoadReport, Stub, StubInfo, Stubs};
pub use stubs::NewStub;
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use super::{Admin, Role, Shared, problem::Problem};

const TIDY_WITHIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Lab {
    is_on: AtomicBool,
    pub load: Slot<LoadReport>,
    pub drill: Slot<DrillReport>,
    own_stubs: Mutex<Vec<Stub>>,
    /// The stubs of the process that this one has replaced.
    pub inherited: Mutex<Vec<Leash>>,
}

/// A stub lives for as long as any process holds its leash.
pub struct Leash {
    pub stub: StubInfo,
    pub pipe: OwnedFd,
}

impl Lab {
    pub fn switch(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn check_on(&self) -> Result<(), Problem> {
        let advice = "the lab is off, so there are no stubs here; remove `stubs: false` from the config file";
        self.is_on().then_some(()).ok_or_else(|| Problem::forbidden(advice))
    }

    /// Copies, for the process that is to replace this one.
    pub async fn leashes(&self) -> io::Result<Vec<Leash>> {
        let (own, inherited) = (self.own_stubs.lock().await, self.inherited.lock().await);
        let own = own.iter().filter_map(|stub| Some((stub.info(), stub.leash()?)));
        let all = own.chain(inherited.iter().map(|leash| (&leash.stub, leash.pipe.as_fd())));
        let is_running = |pid: u32| {
            Pid::from_raw(pid.cast_signed()).is_some_and(|pid| test_kill_process(pid).is_ok())
        };
        (all.filter(|(stub, _)| is_running(stub.pid)).take(stub_sdk::MAX_STUBS))
            .map(|(stub, pipe)| Ok(Leash { stub: stub.clone(), pipe: pipe.try_clone_to_owned()? }))
            .collect()
    }

    pub fn stubs(&self) -> Result<Stubs, Problem> {
        self.check_on()?;
        Ok(Stubs::open()?)
    }

    /// While the API still answers, so that a drill can take its pool and route away.
    pub async fn stop_runs(&self) {
        let _ =
            timeout(TIDY_WITHIN, async { tokio::join!(self.load.stop(), self.drill.stop()) }).await;
    }
}

impl Admin {
    /// They would end with this process anyway, but stay listed, and be orphans that not every init
    /// reaps.
    pub async fn end_own_stubs(&self) {
        let own = std::mem::take(&mut *self.lab.own_stubs.lock().await);
        let inherited = std::mem::take(&mut *self.lab.inherited.lock().await);
        let servers = self.registry.servers();
        let listed = servers.iter().filter(|server| {
            let mut stubs = own.iter().map(Stub::info).chain(inherited.iter().map(|it| &it.stub));
            stubs.any(|stub| {
                stub.id.as_str() == server.id.as_str() && stub.url == server.url.to_string()
            })
        });
        let listed: Vec<_> = listed.map(|server| &server.id).collect();
        let removals = async {
            for id in listed {
                // With a stuck database it stays listed, and is evicted after the next start.
                let _ = self.registry.remove(id).await;
            }
        };
        let _ = timeout(TIDY_WITHIN, removals).await;
        let ending: JoinSet<()> = own.into_iter().map(Stub::end).collect();
        let _ = timeout(TIDY_WITHIN, ending.join_all()).await;
    }

    fn as_balancer(&self) -> Result<Balancer, stub_sdk::Error> {
        let token = self.access.tokens().of(Role::Admin).map(|token| token.reveal().to_owned());
        Ok(Balancer { admin: self.listeners.admin_url().parse()?, token })
    }
}

#[derive(Serialize, JsonSchema)]
pub struct LabSetup {
    proxy_url: String,
    listens_everywhere: bool,
}

pub async fn about(admin: Shared) -> Json<LabSetup> {
    let listens_everywhere = admin.listeners.proxy.ip().is_unspecified();
    Json(LabSetup { proxy_url: admin.listeners.proxy_url(), listens_everywhere })
}

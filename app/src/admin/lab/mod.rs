//! The lab's state: the stubs that this process owns, and the latest load and drill.

mod slot;

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use lb_core::{
    model::{PoolName, Port, Switch, Weight},
    registry::Registry,
};
use rustix::process::{Pid, test_kill_process};
use schemars::JsonSchema;
use serde::Deserialize;
use slot::Slot;
use stub_sdk::{Balancer, DrillReport, LoadReport, Stub, StubId, StubInfo, Stubs};
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use super::problem::Problem;

const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Lab {
    is_on: AtomicBool,
    pub load: Slot<LoadReport>,
    pub drill: Slot<DrillReport>,
    own_stubs: Mutex<Vec<Stub>>,
    /// The stubs of the process that this one has replaced.
    pub inherited: Mutex<Vec<LivenessPipe>>,
}

/// The pipe that keeps a stub alive. The stub exits once no process holds the pipe open.
pub struct LivenessPipe {
    pub stub: StubInfo,
    pub pipe: OwnedFd,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewStub {
    id: Option<StubId>,
    port: Option<Port>,
    pool: Option<PoolName>,
    weight: Option<Weight>,
    /// It may join a pool that holds real servers.
    confirm: Option<Switch>,
}

impl NewStub {
    pub fn confirmed() -> Self {
        Self { confirm: Some(Switch(true)), ..Self::default() }
    }
}

impl Lab {
    pub fn set_on(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn check_on(&self) -> Result<(), Problem> {
        let advice = "the lab is off, so there are no stubs here; remove `stubs: false` from the config file";
        self.is_on().then_some(()).ok_or_else(|| Problem::forbidden(advice))
    }

    /// Duplicates the running stubs' pipes, for the process that replaces this one.
    pub async fn liveness_pipes(&self) -> io::Result<Vec<LivenessPipe>> {
        let (own, inherited) = (self.own_stubs.lock().await, self.inherited.lock().await);
        let own = own.iter().filter_map(|stub| Some((stub.info(), stub.liveness_pipe()?)));
        let all =
            own.chain(inherited.iter().map(|liveness| (&liveness.stub, liveness.pipe.as_fd())));
        let is_running = |pid: u32| {
            Pid::from_raw(pid.cast_signed()).is_some_and(|pid| test_kill_process(pid).is_ok())
        };
        (all.filter(|(stub, _)| is_running(stub.pid)).take(stub_sdk::MAX_STUBS))
            .map(|(stub, pipe)| {
                Ok(LivenessPipe { stub: stub.clone(), pipe: pipe.try_clone_to_owned()? })
            })
            .collect()
    }

    pub fn stubs(&self) -> Result<Stubs, Problem> {
        self.check_on()?;
        Ok(Stubs::open()?)
    }

    /// Stops the load and the drill. Call this while the API still answers, so that a drill can
    /// remove its pool and route.
    pub async fn stop_runs(&self) {
        let _ =
            timeout(CLEANUP_TIMEOUT, async { tokio::join!(self.load.stop(), self.drill.stop()) })
                .await;
    }

    /// Deregisters and stops this process's stubs. They would exit with this process anyway, but
    /// they would stay registered, and become orphans that not every init process reaps.
    pub async fn stop_own_stubs(&self, registry: &Registry) {
        let own = std::mem::take(&mut *self.own_stubs.lock().await);
        let inherited = std::mem::take(&mut *self.inherited.lock().await);
        let servers = registry.servers();
        let listed = servers.iter().filter(|server| {
            let mut stubs = own.iter().map(Stub::info).chain(inherited.iter().map(|it| &it.stub));
            stubs.any(|stub| {
                stub.id.as_str() == server.id.as_str() && stub.url == server.url.to_string()
            })
        });
        let listed: Vec<_> = listed.map(|server| &server.id).collect();
        let removals = async {
            for id in listed {
                // If the database is stuck, the stub stays registered, and is evicted after the
                // next start.
                let _ = registry.remove(id).await;
            }
        };
        let _ = timeout(CLEANUP_TIMEOUT, removals).await;
        let ending: JoinSet<()> = own.into_iter().map(Stub::end).collect();
        let _ = timeout(CLEANUP_TIMEOUT, ending.join_all()).await;
    }

    pub async fn spawn_stub(
        &self,
        balancer: &Balancer,
        new: NewStub,
    ) -> Result<StubInfo, stub_sdk::Error> {
        let mut builder = Stub::builder()
            .this_program()
            .join(balancer)
            .pool(new.pool.unwrap_or_default())
            .weight(new.weight.unwrap_or_default())
            .port(new.port.map_or(0, Port::get))
            .beside_real_servers(new.confirm == Some(Switch(true)));
        if let Some(id) = new.id {
            builder = builder.id(id);
        }
        let stub = builder.spawn().await?;
        let (info, mut own) = (stub.info().clone(), self.own_stubs.lock().await);
        own.retain(|stub| !stub.has_ended());
        own.push(stub);
        Ok(info)
    }
}

//! The old process's side of an upgrade.

use std::{
    env, io,
    os::{fd::AsFd, fd::OwnedFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    time::Duration,
};

use lb_core::{config::Database, model::ServerState};
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

use super::{
    channel::{Channel, HandoverMessage, HandoverState, HealthSnapshot, VARIABLE},
    container,
    successor::Successor,
};
use crate::{
    admin::{AdminServer, Phase},
    cli::{
        failure::Failure,
        serve::{running::Running, supervisor},
        signals::Signals,
    },
};

const READY_TIMEOUT: Duration = Duration::from_secs(30);
const CONTAINER_RECHECK_DELAY: Duration = Duration::from_millis(200);

/// The path that this program was started by. Symbolic links are not resolved, because a deployment
/// may point them at a new binary. Call this before the file is replaced.
pub fn own_program() -> io::Result<PathBuf> {
    let (real, name) =
        (env::current_exe()?, PathBuf::from(env::args_os().next().unwrap_or_default()));
    let folders = match name.parent() {
        Some(parent) if parent != Path::new("") => vec![env::current_dir()?],
        _ => env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect(),
    };
    let mut paths = folders.into_iter().map(|folder| folder.join(&name));
    Ok(paths.find(|path| path.canonicalize().is_ok_and(|found| found == real)).unwrap_or(real))
}

pub enum Upgrade {
    Done(Box<Successor>),
    /// The upgrade failed, and this process is in charge again.
    Failed(Failure),
    /// The upgrade was abandoned, because this process was told to stop.
    Interrupted,
}

impl Running {
    pub async fn upgrade(&mut self, stops: &mut Signals) -> Upgrade {
        let (mut child, mut channel) =
            match check_container().await.and_then(|()| self.start_child()) {
                Ok(started) => started,
                Err(failure) => return Upgrade::Failed(failure),
            };
        let (pid, mut is_paused) = (child.id().unwrap_or_default(), false);
        let handed = tokio::select! {
            handed = timeout(READY_TIMEOUT, self.hand_over(&mut channel, &mut child, &mut is_paused)) => {
                let late = |_| format!("the new process was not ready within {READY_TIMEOUT:?}").into();
                handed.map_err(late).flatten().map_err(Upgrade::Failed)
            }
            _ = stops.next() => Err(Upgrade::Interrupted),
        };
        let Err(outcome) = handed else {
            supervisor::notify(&format!("MAINPID={pid}"));
            tracing::info!("process {pid} has taken over, and this one drains");
            return Upgrade::Done(Box::new(Successor { child, channel }));
        };
        // The child must be gone before this process writes again. `kill` fails only if it is gone.
        let _ = child.kill().await;
        if is_paused {
            if let Err(error) = self.admin.registry.resume().await {
                tracing::error!("the database may hold the new process's settings: {error}");
            }
            self.admin.process.enter(Phase::Serving);
            // Opening fails only for lack of descriptors, which is no reason to stop proxying.
            self.admin_server = loop {
                match AdminServer::open(&self.sockets.admin, &self.admin, self.router.clone()) {
                    Ok(admin_server) => break admin_server,
                    Err(error) => tracing::error!("the admin side cannot open again yet: {error}"),
                }
                if timeout(Duration::from_secs(1), stops.next()).await.is_ok() {
                    return Upgrade::Interrupted;
                }
            };
            let _ = self.pid_file.claim();
        }
        outcome
    }

    fn start_child(&self) -> Result<(Child, Channel), Failure> {
        if self.admin.process.database == Database::Memory {
            return Err(
                "the database is in memory, and would be lost; restart with --database".into()
            );
        }
        let (near, far) = UnixStream::pair()?;
        let mut command = Command::new(&self.program);
        command.args(env::args_os().skip(1)).env(VARIABLE, "1").stdin(OwnedFd::from(far));
        let program = self.program.display();
        let child = command.spawn().map_err(|error| format!("{program} cannot be run: {error}"))?;
        Ok((child, Channel::new(near.into())?))
    }

    async fn hand_over(
        &self,
        channel: &mut Channel,
        child: &mut Child,
        is_paused: &mut bool,
    ) -> Result<(), Failure> {
        receive_reply(channel, child).await?;
        self.admin.lab.stop_runs().await;
        *is_paused = true;
        self.admin.process.enter(Phase::Replaced);
        self.admin_server.close().await;
        let lock = self.admin.registry.suspend().await?;
        let liveness_pipes = self.admin.lab.liveness_pipes().await?;
        let state = HandoverState {
            listeners: self.started_with.listeners,
            database: match &self.admin.process.database {
                Database::File(path) => Some(path.clone()),
                _ => None,
            },
            health: HealthSnapshot {
                healthy: self.admin.registry.addresses(ServerState::Healthy),
                unhealthy: self.admin.registry.addresses(ServerState::Unhealthy),
                slow: self.admin.registry.slow_addresses(),
                leaving: self.admin.registry.leaving(),
            },
            stubs: liveness_pipes.iter().map(|liveness| liveness.stub.clone()).collect(),
            others: self.sockets.others.endpoints(),
        };
        let own = [self.sockets.proxy.as_fd(), self.sockets.admin.as_fd()];
        let all: Vec<_> = own
            .into_iter()
            .chain(lock.as_ref().map(AsFd::as_fd))
            .chain(liveness_pipes.iter().map(|liveness| liveness.pipe.as_fd()))
            .chain(self.sockets.others.descriptors())
            .collect();
        channel.send(&state, &all).await?;
        receive_reply(channel, child).await
    }
}

/// Fails if the container would end when this process exits.
async fn check_container() -> Result<(), Failure> {
    const ADVICE: &str = "and its container would end with it; replace the container";
    if std::process::id() == 1 {
        return Err(format!("this is process 1, {ADVICE}").into());
    }
    // A process that an upgrade started has outlived its parent, or will.
    if env::var_os(VARIABLE).is_some() || container::init_that_would_exit().is_none() {
        return Ok(());
    }
    // A script that has just sent the signal is between two commands, and looks as if it waited.
    sleep(CONTAINER_RECHECK_DELAY).await;
    container::init_that_would_exit()
        .map_or(Ok(()), |init| Err(format!("this is the main command of {init}, {ADVICE}").into()))
}

/// Waits for the new process's next message. Fails if the process reports a failure or exits.
async fn receive_reply(channel: &mut Channel, child: &mut Child) -> Result<(), Failure> {
    match channel.receive().await {
        Ok((HandoverMessage::Failed(reason), _)) => Err(reason.into()),
        Ok(_) => Ok(()),
        Err(error) => Err(match timeout(Duration::from_secs(1), child.wait()).await {
            Ok(Ok(status)) => {
                format!("the new process ended before it was ready ({status})").into()
            }
            _ => format!("the new process cannot be understood ({error})").into(),
        }),
    }
}

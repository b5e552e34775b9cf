//! The builder for a stub, and the handle that owns its process.

use std::{
    os::fd::{AsFd, BorrowedFd},
    path::PathBuf,
};

use crate::{
    Balancer, Behaviour, Change, Error, LogLine, StubId, StubInfo, Stubs,
    balancer::JoinConfig,
    launch::{Process, find_executable, launch},
    protocol::StartConfig,
};

/// Configures a new stub. Create it with [`Stub::builder`]. Every setting is optional.
#[derive(Clone, Default)]
#[must_use]
pub struct StubBuilder {
    executable: Option<PathBuf>,
    among: Option<Stubs>,
    id: Option<String>,
    port: u16,
    change: Change,
    balancer: Option<Balancer>,
    pool: Option<String>,
    weight: Option<String>,
    beside_real_servers: bool,
    detached: bool,
}

impl StubBuilder {
    /// Sets the program to run: `stubctl`, `steelyard`, or any that calls [`crate::run_if_stub`].
    pub fn executable(self, path: impl Into<PathBuf>) -> Self {
        Self { executable: Some(path.into()), ..self }
    }

    /// Runs the current program as the stub. Its `main` must call [`crate::run_if_stub`] first.
    pub fn this_program(self) -> Self {
        // Linux can still run a program whose file has been replaced or removed.
        let on_disk = std::env::current_exe().ok().filter(|path| path.exists());
        self.executable(on_disk.unwrap_or_else(|| "/proc/self/exe".into()))
    }

    /// Chooses the set of stubs to start in. The default is [`Stubs::open`].
    pub fn among(self, stubs: &Stubs) -> Self {
        Self { among: Some(stubs.clone()), ..self }
    }

    /// The default is the first free `stub-N`.
    pub fn id(self, id: impl ToString) -> Self {
        Self { id: Some(id.to_string()), ..self }
    }

    /// The default is any free port.
    pub fn port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// Sets the stub's initial behaviour.
    pub fn behave(self, change: Change) -> Self {
        Self { change, ..self }
    }

    /// Registers the stub before [`Self::spawn`] returns. It gets traffic once it has passed a
    /// probe.
    pub fn join(self, balancer: &Balancer) -> Self {
        Self { balancer: Some(balancer.clone()), ..self }
    }

    pub fn pool(self, name: impl ToString) -> Self {
        Self { pool: Some(name.to_string()), ..self }
    }

    pub fn weight(self, weight: impl ToString) -> Self {
        Self { weight: Some(weight.to_string()), ..self }
    }

    /// Lets the stub join a pool that holds real servers. Real users will then get its replies.
    pub fn beside_real_servers(self, allowed: bool) -> Self {
        Self { beside_real_servers: allowed, ..self }
    }

    /// Lets the stub outlive its handle and this program.
    pub fn detached(self) -> Self {
        Self { detached: true, ..self }
    }

    /// Returns once the stub listens.
    pub async fn spawn(self) -> Result<Stub, Error> {
        let Self {
            executable,
            among,
            id,
            port,
            change,
            balancer,
            pool,
            weight,
            beside_real_servers,
            detached,
        } = self;
        let stubs = among.map_or_else(Stubs::open, Ok)?;
        let config = StartConfig {
            folder: stubs.folder.path().to_owned(),
            id: id.map(|id| id.parse()).transpose()?,
            port,
            behaviour: change.validate()?.applied_to(&Behaviour::default()),
            join: balancer.map(|balancer| JoinConfig {
                balancer,
                pool,
                weight,
                beside_real_servers,
            }),
            ends_with_owner: !detached,
        };
        let (info, process) =
            launch(&executable.map_or_else(find_executable, Ok)?, &config).await?;
        Ok(Stub { info, stubs, process })
    }
}

/// A stub that this program started. Unless it is detached, the stub exits when this handle is
/// dropped or the program ends for any reason.
#[derive(Debug)]
#[must_use = "the stub ends when this is dropped"]
pub struct Stub {
    info: StubInfo,
    stubs: Stubs,
    process: Process,
}

impl Stub {
    pub fn builder() -> StubBuilder {
        StubBuilder::default()
    }

    pub fn id(&self) -> &StubId {
        &self.info.id
    }

    /// The stub's URL, such as `http://127.0.0.1:40123`.
    pub fn url(&self) -> &str {
        &self.info.url
    }

    /// The stub as it was when it started.
    pub fn info(&self) -> &StubInfo {
        &self.info
    }

    /// Changes how the stub responds, from its next request on.
    pub async fn set(&self, change: Change) -> Result<StubInfo, Error> {
        self.stubs.set(self.live_id()?, change).await
    }

    /// How many requests the stub has received, not counting probes.
    pub async fn requests(&self) -> Result<u64, Error> {
        Ok(self.stubs.info(self.live_id()?).await?.requests)
    }

    /// The stub's latest 1,000 log lines, oldest first.
    pub async fn logs(&self) -> Result<Vec<LogLine>, Error> {
        self.stubs.last_lines(self.live_id()?, usize::MAX).await
    }

    /// Kills the stub with SIGKILL, and returns once the process is gone.
    pub async fn crash(self) -> Result<(), Error> {
        self.stubs.kill(self.live_id()?).await?;
        self.end().await;
        Ok(())
    }

    /// The pipe whose closing makes the stub exit. Pass a copy to another process to let the stub
    /// outlive this program. A detached stub has no such pipe.
    pub fn liveness_pipe(&self) -> Option<BorrowedFd<'_>> {
        self.process.liveness_pipe.as_ref().map(AsFd::as_fd)
    }

    pub fn has_ended(&self) -> bool {
        self.process.reaped.has_changed().is_err()
    }

    /// Drops the handle, and waits until the process is gone. For a detached stub, this waits until
    /// something else kills the stub.
    pub async fn end(mut self) {
        drop(self.process.liveness_pipe);
        let _ = self.process.reaped.changed().await;
    }

    /// Fails once the stub has ended, because another stub may then have the same id.
    fn live_id(&self) -> Result<&StubId, Error> {
        if self.has_ended() { Err(Error::NoSuchStub(self.id().clone())) } else { Ok(self.id()) }
    }
}

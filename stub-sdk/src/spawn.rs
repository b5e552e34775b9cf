//! Starting a stub's process.

use std::{
    io::{self, Write},
    os::fd::OwnedFd,
    path::PathBuf,
    process::{Child, ChildStdin, ChildStdout, Command, Stdio},
    time::Duration,
};

use tokio::{io::BufReader, net::unix::pipe, sync::watch, time::timeout};

use crate::{
    Behaviour, Error, Join, StubId, StubInfo, Stubs,
    protocol::{self, Orders, STUB_ARGUMENT},
};

/// Long enough for the stub's own two calls to the balancer to time out first.
const READY_WITHIN: Duration = Duration::from_secs(25);

/// When a stub ends, unless it is killed first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lifetime {
    /// When its [`Stub`] is dropped, or this process ends in any way.
    #[default]
    Handle,
    /// Never.
    Detached,
}

/// What to start.
#[derive(Clone)]
pub struct Spawn {
    pub executable: PathBuf,
    /// The first free `stub-N` if none is given.
    pub id: Option<StubId>,
    /// Any free port if none is given.
    pub port: Option<u16>,
    pub behaviour: Behaviour,
    /// With this, the stub registers before `spawn` returns.
    pub join: Option<Join>,
    pub lifetime: Lifetime,
}

impl Spawn {
    /// `executable` is `stubctl`, `steelyard`, or any program that calls [`crate::run_if_stub`].
    pub fn with_executable(executable: impl Into<PathBuf>) -> Self {
        Self {
            executable: executable.into(),
            id: None,
            port: None,
            behaviour: Behaviour::default(),
            join: None,
            lifetime: Lifetime::default(),
        }
    }

    /// Runs this very program, whose `main` must call [`crate::run_if_stub`] first.
    pub fn with_this_program() -> Self {
        // Linux can still run a program whose file has been replaced or removed.
        let on_disk = std::env::current_exe().ok().filter(|path| path.exists());
        Self::with_executable(on_disk.unwrap_or_else(|| "/proc/self/exe".into()))
    }
}

/// A stub that this process started.
#[derive(Debug)]
pub struct Stub {
    info: StubInfo,
    /// The stub ends when this pipe closes, which the kernel sees to even after `kill -9`.
    leash: Option<ChildStdin>,
    /// Closes when the process has been reaped.
    reaped: watch::Receiver<()>,
}

impl Stub {
    /// The stub as it was when it started.
    pub fn info(&self) -> &StubInfo {
        &self.info
    }

    pub fn has_ended(&self) -> bool {
        self.reaped.has_changed().is_err()
    }

    /// Like dropping it, but waits until the process is gone. That never comes for a detached stub
    /// that no one kills.
    pub async fn end(mut self) {
        drop(self.leash);
        let _ = self.reaped.changed().await;
    }
}

impl Stubs {
    /// Starts a stub, and returns once it listens and has registered.
    pub async fn spawn(&self, spawn: Spawn) -> Result<Stub, Error> {
        let Spawn { executable, id, port, behaviour, join, lifetime } = spawn;
        let failed = |error: io::Error| Error::Start {
            executable: executable.clone(),
            cause: error.to_string(),
        };
        let orders = Orders {
            folder: self.folder.path().to_owned(),
            id,
            port: port.unwrap_or(0),
            behaviour,
            join,
            leashed: lifetime != Lifetime::Detached,
        };
        let mut child = Unready(Some(
            Command::new(&executable)
                .arg(STUB_ARGUMENT)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .map_err(failed)?,
        ));
        let (mut input, output) = child.pipes().map_err(failed)?;
        protocol::encode(&orders).and_then(|line| input.write_all(&line)).map_err(failed)?;
        let info = first_answer(output).await.map_err(failed)??;

        let reaped = child.reap_when_it_ends().map_err(failed)?;
        Ok(Stub { info, leash: orders.leashed.then_some(input), reaped })
    }
}

async fn first_answer(output: ChildStdout) -> io::Result<Result<StubInfo, Error>> {
    let mut output = BufReader::new(pipe::Receiver::from_owned_fd(OwnedFd::from(output))?);
    let answer = timeout(READY_WITHIN, protocol::receive(&mut output)).await??;
    answer.ok_or_else(|| io::Error::other("it ended without a word"))
}

/// A process that is ended and reaped if `spawn` fails or is cancelled.
struct Unready(Option<Child>);

impl Unready {
    fn pipes(&mut self) -> io::Result<(ChildStdin, ChildStdout)> {
        let pipes = self.0.as_mut().and_then(|child| child.stdin.take().zip(child.stdout.take()));
        pipes.ok_or_else(|| io::Error::other("it has no pipes"))
    }

    /// Waits on a thread of its own, so that no zombie is left even if the runtime has gone.
    fn reap_when_it_ends(mut self) -> io::Result<watch::Receiver<()>> {
        let (running, reaped) = watch::channel(());
        let reap = move || {
            let _ = self.0.take().map(|mut child| child.wait());
            drop(running);
        };
        std::thread::Builder::new().name("stub-reaper".to_owned()).spawn(reap).map(|_| reaped)
    }
}

impl Drop for Unready {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            // Both fail only for a process that is already gone.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

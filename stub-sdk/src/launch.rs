//! Starts a stub's process.

use std::{
    io::{self, Write},
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    process::{Child, ChildStdin, ChildStdout, Command, Stdio},
    time::Duration,
};

use tokio::{io::BufReader, net::unix::pipe, sync::watch, time::timeout};

use crate::{
    Error, StubInfo,
    protocol::{self, STUB_ARGUMENT, StartConfig},
};

/// Long enough for the stub's own two calls to the balancer to time out first.
const START_TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Debug)]
pub(crate) struct Process {
    /// The stub exits when this pipe closes. The kernel closes it even if the owner is killed.
    pub liveness_pipe: Option<ChildStdin>,
    /// Closes when the process has been reaped.
    pub reaped: watch::Receiver<()>,
}

/// Finds the executable that `STEELYARD_STUB_EXECUTABLE` names, or else `stubctl` or `steelyard`.
/// Looks beside this program, in the folder above (a test runs from `target/debug/deps`), and on
/// the path.
pub(crate) fn find_executable() -> Result<PathBuf, Error> {
    if let Some(named) =
        std::env::var_os("STEELYARD_STUB_EXECUTABLE").filter(|name| !name.is_empty())
    {
        return Ok(named.into());
    }
    let (own, path) =
        (std::env::current_exe().unwrap_or_default(), std::env::var_os("PATH").unwrap_or_default());
    let folders =
        own.ancestors().skip(1).take(2).map(Path::to_owned).chain(std::env::split_paths(&path));
    let mut candidates =
        folders.flat_map(|folder| ["stubctl", "steelyard"].map(|name| folder.join(name)));
    candidates.find(|file| file.is_absolute() && file.is_file()).ok_or(Error::NoExecutable)
}

/// Returns once the stub listens and has registered.
pub(crate) async fn launch(
    executable: &Path,
    config: &StartConfig,
) -> Result<(StubInfo, Process), Error> {
    let failed = |error: io::Error| Error::Start {
        executable: executable.to_owned(),
        cause: error.to_string(),
    };
    let mut child = ChildGuard(Some(
        Command::new(executable)
            .arg(STUB_ARGUMENT)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .map_err(failed)?,
    ));
    let (mut input, output) = child.pipes().map_err(failed)?;
    protocol::encode(config).and_then(|line| input.write_all(&line)).map_err(failed)?;
    let info = read_start_result(output).await.map_err(failed)??;

    let reaped = child.spawn_reaper().map_err(failed)?;
    Ok((info, Process { liveness_pipe: config.ends_with_owner.then_some(input), reaped }))
}

async fn read_start_result(output: ChildStdout) -> io::Result<Result<StubInfo, Error>> {
    let mut output = BufReader::new(pipe::Receiver::from_owned_fd(OwnedFd::from(output))?);
    let result = timeout(START_TIMEOUT, protocol::receive(&mut output)).await??;
    result.ok_or_else(|| io::Error::other("it ended without a word"))
}

/// Kills and reaps the child process if `spawn` fails or is cancelled.
struct ChildGuard(Option<Child>);

impl ChildGuard {
    fn pipes(&mut self) -> io::Result<(ChildStdin, ChildStdout)> {
        let pipes = self.0.as_mut().and_then(|child| child.stdin.take().zip(child.stdout.take()));
        pipes.ok_or_else(|| io::Error::other("it has no pipes"))
    }

    /// Waits for the process on a separate thread, so that no zombie is left even if the async
    /// runtime has shut down.
    fn spawn_reaper(mut self) -> io::Result<watch::Receiver<()>> {
        let (running, reaped) = watch::channel(());
        let reap = move || {
            let _ = self.0.take().map(|mut child| child.wait());
            drop(running);
        };
        std::thread::Builder::new().name("stub-reaper".to_owned()).spawn(reap).map(|_| reaped)
    }
}

impl Drop for ChildGuard {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            // Both fail only for a process that is already gone.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

//! Stops processes for a while, as a long garbage collection or the migration of a VM does.

use std::time::Duration;

use bench::Result;
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;

/// Sends SIGCONT when it is dropped, so that no error leaves a process stopped.
struct Stopped(Pid);

impl Drop for Stopped {
    fn drop(&mut self) {
        // This fails only if the process is gone.
        let _ = kill_process(self.0, Signal::CONT);
    }
}

pub async fn stall(processes: &[Pid], length: Duration) -> Result<()> {
    let stop = |&pid: &Pid| kill_process(pid, Signal::STOP).map(|()| Stopped(pid));
    let _stopped = processes.iter().map(stop).collect::<rustix::io::Result<Vec<_>>>()?;
    sleep(length).await;
    Ok(())
}

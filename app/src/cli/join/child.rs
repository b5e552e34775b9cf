//! The server's own process.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{ExitCode, ExitStatus, Stdio},
};

use rustix::process::{
    Pid, Signal, WaitOptions, kill_process_group, test_kill_process_group, waitpgid,
};
use tokio::process::Command;

use crate::{admin::Role, cli::output::print_error};

pub struct Child {
    process: tokio::process::Child,
    group: Option<Pid>,
}

impl Child {
    /// In a process group of its own, so that Ctrl-C does not reach it before it is drained, and a
    /// signal reaches the server behind a wrapper such as `npm start`.
    pub fn spawn(command: &[OsString], port: u16) -> io::Result<Self> {
        let mut child = Command::new(std::env::current_exe()?);
        child.args(["tether", "--"]).args(command).env("PORT", port.to_string()).process_group(0);
        for role in Role::ALL {
            child.env_remove(role.variable()).env_remove(format!("{}_FILE", role.variable()));
        }
        // Reading the terminal from another group would suspend it.
        if io::stdin().is_terminal() {
            child.stdin(Stdio::null());
        }
        let process = child.spawn()?;
        Ok(Self { group: process.id().and_then(|id| Pid::from_raw(id.cast_signed())), process })
    }

    pub fn signal(&self, signal: Signal) {
        // Fails only if all of them have ended.
        self.group.inspect(|&group| _ = kill_process_group(group, signal));
    }

    pub async fn exit(&mut self) -> io::Result<ExitStatus> {
        self.process.wait().await
    }

    /// Whether any process of its group is left. Only to be asked once it has itself exited.
    pub fn has_live_processes(&self) -> bool {
        let Some(group) = self.group else { return false };
        while let Ok(Some(_)) = waitpgid(group, WaitOptions::NOHANG) {}
        test_kill_process_group(group).is_ok()
    }
}

/// Those that no one reaps would count as survivors, and a container's first process may not.
pub fn adopt_orphans() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
}

/// As a shell would give it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Becomes `command`, which then gets SIGTERM if `join` is killed. Only a process itself can ask
/// for that, and doing so between fork and exec would take unsafe code.
pub fn tether(command: &[OsString]) -> ExitCode {
    let Some((program, arguments)) = command.split_first() else { return ExitCode::FAILURE };
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::TERM));
    let cause = std::process::Command::new(program).args(arguments).exec().kind();
    let is_absent = cause == io::ErrorKind::NotFound;
    let cause = if is_absent { "no such program".to_owned() } else { cause.to_string() };
    print_error(
        "error",
        format!("cannot run {} ({cause}); check the command after --", program.display()),
    );
    ExitCode::from(if is_absent { 127 } else { 126 })
}

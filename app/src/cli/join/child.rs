//! The child process that runs the server.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitCode, ExitStatus, Stdio},
};

use rustix::process::{
    Pid, Signal, WaitOptions, kill_process_group, test_kill_process_group, wait,
};

use crate::{
    admin::Role,
    cli::{output::print_error, signals::Signals},
};

/// This type collects the exit status of every child process. As process 1 of a container, `join`
/// inherits each orphan in it, and an orphan that is not reaped stays as a zombie.
pub struct Child {
    /// Also the id of its process group.
    pid: Pid,
    status: Option<ExitStatus>,
    exits: Signals,
}

impl Child {
    /// Starts the command in its own process group. That keeps Ctrl-C from reaching the server
    /// before it is drained, and lets a signal reach a server behind a wrapper such as `npm start`.
    pub fn spawn(command: &[OsString], port: u16) -> io::Result<Self> {
        let mut child = Command::new(std::env::current_exe()?);
        child.args(["tether", "--"]).args(command).env("PORT", port.to_string()).process_group(0);
        for role in Role::ALL {
            child.env_remove(role.variable()).env_remove(format!("{}_FILE", role.variable()));
        }
        // A background process group that reads the terminal gets suspended.
        if io::stdin().is_terminal() {
            child.stdin(Stdio::null());
        }
        let exits = Signals::catch(&[Signal::CHILD])?;
        Ok(Self { pid: Pid::from_child(&child.spawn()?), status: None, exits })
    }

    pub fn signal(&self, signal: Signal) {
        // This fails only if every process in the group has exited.
        let _ = kill_process_group(self.pid, signal);
    }

    /// Waits for the command to exit, and reaps orphans meanwhile.
    pub async fn exit(&mut self) -> ExitStatus {
        loop {
            self.reap();
            if let Some(status) = self.status {
                return status;
            }
            self.exits.next().await;
        }
    }

    /// Whether any process of the group is left.
    pub fn has_live_processes(&mut self) -> bool {
        self.reap();
        test_kill_process_group(self.pid).is_ok()
    }

    fn reap(&mut self) {
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            if pid == self.pid {
                self.status.get_or_insert(ExitStatus::from_raw(status.as_raw()));
            }
        }
    }
}

/// Makes this process the reaper of the command's orphans. An unreaped orphan would count as a live
/// process, and a container's first process may not reap it.
pub fn adopt_orphans() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
}

/// The exit code as a shell would report it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Asks for SIGTERM when the parent (`join`) dies, and then executes `command`.
///
/// A process can make that request only for itself. Making it between fork and exec would need
/// unsafe code, so `join` runs this hidden subcommand instead.
pub fn tether(command: &[OsString]) -> ExitCode {
    let Some((program, arguments)) = command.split_first() else { return ExitCode::FAILURE };
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::TERM));
    let cause = Command::new(program).args(arguments).exec().kind();
    let is_absent = cause == io::ErrorKind::NotFound;
    let cause = if is_absent { "no such program".to_owned() } else { cause.to_string() };
    print_error(
        "error",
        format!("cannot run {} ({cause}); check the command after --", program.display()),
    );
    ExitCode::from(if is_absent { 127 } else { 126 })
}

//! A balancer whose executable a test can replace, for upgrades with SIGUSR2.

use std::os::unix::fs::symlink;

use rustix::process::{Pid, Signal, kill_process};
use tokio::{net::UnixDatagram, process::Command};

use super::{Balancer, PROGRAM, TestDir, wait_until};

/// A balancer that was started through a symbolic link, so that a test can replace its executable.
pub struct UpgradableBalancer(pub Balancer);

impl UpgradableBalancer {
    /// Starts the binary under test. The socket receives what the balancer tells systemd.
    pub async fn start() -> (Self, UnixDatagram) {
        Self::start_program(PROGRAM, "").await
    }

    /// Like [`Self::start`], but runs `program`, and appends `more` to its config file.
    pub async fn start_program(program: &str, more: &str) -> (Self, UnixDatagram) {
        let dir = TestDir::new();
        symlink(program, dir.path("steelyard")).unwrap();
        dir.write("steelyard.yaml", &format!("pid_file: pid\n{more}"));
        let systemd = UnixDatagram::bind(dir.path("notify")).unwrap();
        let mut command =
            dir.configure(Command::new(dir.path("steelyard")), "serve -c steelyard.yaml");
        (Self(dir.start(command.env("NOTIFY_SOCKET", dir.path("notify"))).await), systemd)
    }

    pub fn current_pid(&self) -> Option<Pid> {
        Pid::from_raw(self.0.dir.read("pid").trim().parse().ok()?)
    }

    /// Replaces the executable with a shell script. A child shell writes the file, because running
    /// a file that a thread of this process has open for writing can fail with ETXTBSY.
    pub async fn install(&self, script: &str) {
        let write =
            r#"printf '#!/bin/sh\n%s\n' "$1" >"$0.new" && chmod +x "$0.new" && mv "$0.new" "$0""#;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", write]).arg(self.0.dir.path("steelyard")).arg(script);
        assert!(shell.status().await.unwrap().success());
    }

    pub async fn upgrade(&self) -> Pid {
        let old = self.current_pid().unwrap();
        kill_process(old, Signal::USR2).unwrap();
        let pid = async || self.0.ok("GET /api/status", "").await["pid"].clone();
        wait_until("another process answers", async || pid().await != old.as_raw_pid()).await;
        self.current_pid().unwrap()
    }
}

impl Drop for UpgradableBalancer {
    fn drop(&mut self) {
        self.current_pid().inspect(|&pid| _ = kill_process(pid, Signal::KILL));
    }
}

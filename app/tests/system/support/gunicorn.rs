//! A real gunicorn with one synchronous worker, which serves `tests/peers/wsgi_app.py`.

use std::fs::File;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, Command};

use super::TestDir;

pub const PEERS_DIR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers");

pub struct Gunicorn {
    process: Child,
    /// Its working directory.
    pub dir: TestDir,
    pub url: String,
}

impl Gunicorn {
    pub async fn start(flags: &str) -> Self {
        let dir = TestDir::new();
        let mut command = Command::new("peer-python");
        command.args(["-B", "-m", "gunicorn", "--bind", "127.0.0.1:0", "--pythonpath", PEERS_DIR]);
        command.args(flags.split_whitespace()).arg("wsgi_app").process_group(0);
        command.current_dir(dir.path("")).env("HOME", dir.path("")).env_remove("XDG_RUNTIME_DIR");
        let process = command.stderr(File::create(dir.path("log")).unwrap()).spawn();
        let process = process.expect("peer-python is not on PATH; `make test` installs it");
        let mut gunicorn = Self { process, dir, url: String::new() };
        gunicorn.dir.wait_for_text("log", "Booting worker").await;
        let log = gunicorn.dir.log();
        gunicorn.url = log.split(' ').find(|word| word.starts_with("http://")).unwrap().to_owned();
        gunicorn
    }

    /// Signals the master and its worker.
    pub fn signal(&self, signal: Signal) {
        let group = Pid::from_raw(self.process.id().unwrap().cast_signed()).unwrap();
        kill_process_group(group, signal).unwrap();
    }
}

impl Drop for Gunicorn {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

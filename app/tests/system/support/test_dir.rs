//! The temporary working directory of a `steelyard` process.

use std::{path::PathBuf, process::Stdio, sync::Arc};

use reqwest::Client;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use super::{Balancer, PROGRAM, WAIT_TIMEOUT, wait_until, with_timeout};

/// Holds the database, the config file and the stubs' sockets. It outlives a process, so that a
/// test can restart the balancer.
#[derive(Clone)]
pub struct TestDir(Arc<tempfile::TempDir>);

impl TestDir {
    pub fn new() -> Self {
        Self(Arc::new(tempfile::tempdir().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, arguments: &str) -> Command {
        self.configure(Command::new(PROGRAM), arguments)
    }

    /// Like [`Self::command`], but runs under `ulimit` with `limits` as its arguments.
    pub fn limited_command(&self, limits: &str, arguments: &str) -> Command {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!(r#"ulimit {limits} && exec "$0" "$@""#), PROGRAM]);
        self.configure(shell, arguments)
    }

    pub fn configure(&self, mut command: Command, arguments: &str) -> Command {
        command.args(arguments.split_whitespace()).current_dir(self.0.path()).kill_on_drop(true);
        command.env_clear().env("XDG_RUNTIME_DIR", self.0.path());
        command.env("STEELYARD_LISTEN", "127.0.0.1:0").env("STEELYARD_ADMIN", "127.0.0.1:0");
        command.env("STEELYARD_WORKERS", "2");
        command
    }

    pub async fn serve(&self, yaml: &str) -> Balancer {
        self.write("steelyard.yaml", yaml);
        self.start(&mut self.command("serve --config steelyard.yaml")).await
    }

    pub async fn start(&self, command: &mut Command) -> Balancer {
        let log = std::fs::File::create(self.path("log")).unwrap();
        let mut process = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut urls = Vec::new();
        while urls.len() < 2 {
            let line = with_timeout(lines.next_line()).await.unwrap();
            let line = line.unwrap_or_else(|| panic!("no start: {}", self.log()));
            urls.extend(line.split(' ').filter(|word| word.starts_with("http")).map(String::from));
        }
        let client = Client::builder().no_proxy().timeout(WAIT_TIMEOUT).build().unwrap();
        Balancer {
            dir: self.clone(),
            process,
            admin: urls.remove(1),
            proxy: urls.remove(0),
            client,
        }
    }

    pub fn log(&self) -> String {
        self.read("log")
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    pub async fn wait_for_text(&self, name: &str, text: &str) {
        wait_until(&format!("{name} holds {text:?}"), async || self.read(name).contains(text))
            .await;
    }
}

//! A PostgreSQL server for one test. The store's tests and the system tests both include this file.

use std::process::Stdio;

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{ChildStdin, ChildStdout, Command},
};

/// Dropping it stops the server and deletes its files.
pub struct Postgres {
    pub url: String,
    commands: ChildStdin,
    replies: Lines<BufReader<ChildStdout>>,
}

impl Postgres {
    pub async fn start() -> Self {
        let mut script =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/throwaway-postgres"));
        let child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut replies = BufReader::new(child.stdout.unwrap()).lines();
        let url = replies.next_line().await.unwrap().expect("PostgreSQL did not start");
        Self { url, commands: child.stdin.unwrap(), replies }
    }

    /// Runs one of the commands that `scripts/throwaway-postgres` lists, and returns its result.
    pub async fn control(&mut self, command: &str) -> String {
        self.commands
            .write_all(format!("{}\n", command.replace('\n', " ")).as_bytes())
            .await
            .unwrap();
        let reply = self.replies.next_line().await.unwrap().unwrap_or_default();
        reply.strip_prefix("ok").unwrap_or_else(|| panic!("{command} failed")).trim().to_owned()
    }

    pub fn password(&self) -> &str {
        self.url.split([':', '@']).nth(2).unwrap()
    }
}

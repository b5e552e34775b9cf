//! A temporary PostgreSQL server, with the default durability settings.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

use crate::Result;

pub struct Postgres {
    pub url: String,
    script: Child,
}

impl Postgres {
    pub fn start() -> Result<Self> {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/throwaway-postgres"));
        let mut script = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let first = script.stdout.as_mut().and_then(|output| BufReader::new(output).lines().next());
        Ok(Self { url: first.ok_or("PostgreSQL did not start")??, script })
    }
}

impl Drop for Postgres {
    /// `wait` closes the script's stdin, which makes the script stop the server.
    fn drop(&mut self) {
        let _ = self.script.wait();
    }
}

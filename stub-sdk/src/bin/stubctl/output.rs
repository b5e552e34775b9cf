//! Tables for people, JSON for scripts.

use std::io::{self, Write};

use serde_json::json;
use stub_sdk::{LogLine, StubId, StubInfo};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn stubs(self, stubs: &[StubInfo]) -> io::Result<()> {
        match stubs {
            _ if self.json => print(json!({"stubs": stubs})),
            [] => print("No stub is running. `stubctl spawn` starts one."),
            _ => print(table(stubs)),
        }
    }

    pub fn stub(self, stub: &StubInfo) -> io::Result<()> {
        if self.json {
            print(json!(stub))
        } else {
            print(format!("{}: {}", stub.id, stub.behaviour))
        }
    }

    pub fn killed(self, ids: &[StubId]) -> io::Result<()> {
        if self.json {
            return print(json!({"killed": ids}));
        }
        ids.iter().try_for_each(|id| print(format!("killed {id}")))
    }

    pub fn log_line(self, line: &LogLine) -> io::Result<()> {
        if self.json { print(json!(line)) } else { print(format!("{} {}", line.at, line.text)) }
    }
}

/// Unlike `println!`, does not panic when the reader has gone, as after `| head`.
pub fn print(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

fn table(stubs: &[StubInfo]) -> String {
    let heading = ["ID", "URL", "PID", "POOL", "REQUESTS", "BEHAVIOUR"];
    let mut rows = vec![heading.map(str::to_owned)];
    rows.extend(stubs.iter().map(|stub| {
        [
            stub.id.to_string(),
            stub.url.clone(),
            stub.pid.to_string(),
            stub.pool.clone().unwrap_or_else(|| "-".to_owned()),
            stub.requests.to_string(),
            stub.behaviour.to_string(),
        ]
    }));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let lines = rows.iter().map(|row| {
        let cells = row.iter().enumerate().map(|(i, cell)| format!("{cell:<0$}  ", width(i)));
        cells.collect::<String>().trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}

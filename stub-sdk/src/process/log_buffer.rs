//! A stub's log: the latest lines, in memory.

use std::{cell::RefCell, collections::VecDeque, time::SystemTime};

use tokio::sync::broadcast;

use crate::LogLine;

const MAX_LINES: usize = 1000;
const MAX_LINE_CHARS: usize = 300;

pub(super) struct LogBuffer {
    lines: RefCell<VecDeque<LogLine>>,
    live: broadcast::Sender<LogLine>,
}

impl LogBuffer {
    pub fn new() -> Self {
        Self { lines: RefCell::default(), live: broadcast::Sender::new(MAX_LINES) }
    }

    pub fn push(&self, text: impl AsRef<str>) {
        let line = new_line(text.as_ref());
        let mut lines = self.lines.borrow_mut();
        if lines.len() == MAX_LINES {
            lines.pop_front();
        }
        lines.push_back(line.clone());
        // Sending fails only when no client is following the log.
        let _ = self.live.send(line);
    }

    /// Returns the `last` lines so far, and a receiver for later lines.
    pub fn read(&self, last: usize) -> (Vec<LogLine>, broadcast::Receiver<LogLine>) {
        let lines = self.lines.borrow();
        (lines.range(lines.len().saturating_sub(last)..).cloned().collect(), self.live.subscribe())
    }
}

/// Makes a log line. Text from clients ends up on a terminal, so it is truncated, and its control
/// characters are replaced.
pub(super) fn new_line(text: &str) -> LogLine {
    let printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    LogLine {
        at: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
        text: text.chars().take(MAX_LINE_CHARS).map(printable).collect(),
    }
}

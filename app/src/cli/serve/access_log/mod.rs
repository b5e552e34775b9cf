//! The access log: a thread that takes the workers' records and writes them in batches.

mod format;

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::Receiver,
    },
    thread::{self, Thread},
    time::Duration,
};

use lb_core::{
    config::{AccessFormat, AccessLogConfig, AccessSink},
    proxy::AccessRecord,
};
use tokio::{sync::oneshot, time::timeout};

use super::error::StartError;

/// The thread polls, because waking it would cost each request a system call.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_FILE_WRITE: usize = 256 * 1024;
/// A write to a pipe is atomic up to this size. That matters during an upgrade, when two processes
/// share the pipe.
const MAX_PIPE_WRITE: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// An open destination.
pub struct Output {
    file: File,
    format: AccessFormat,
    is_stdout: bool,
    /// The last write failed, and may have left half a line.
    is_failing: bool,
}

impl Output {
    /// Returns `None` if the access log is off.
    pub fn open(config: &AccessLogConfig) -> Result<Option<Self>, StartError> {
        let file = match &config.sink {
            AccessSink::Off => return Ok(None),
            AccessSink::StandardOutput => io::stdout().as_fd().try_clone_to_owned()?.into(),
            AccessSink::File(path) => {
                let opened = OpenOptions::new().append(true).create(true).mode(0o640).open(path);
                opened.map_err(|error| StartError::Write {
                    what: "access log",
                    path: path.clone(),
                    error,
                })?
            }
        };
        let is_stdout = config.sink == AccessSink::StandardOutput;
        Ok(Some(Self { file, format: config.format(), is_stdout, is_failing: false }))
    }

    fn write(&mut self, lines: &str, unwritten: &AtomicU64) {
        let newline = if self.is_failing { self.file.write_all(b"\n") } else { Ok(()) };
        let written = newline.and_then(|()| self.file.write_all(lines.as_bytes()));
        if written.is_err() {
            unwritten.fetch_add(lines.lines().count() as u64, Relaxed);
        }
        match (std::mem::replace(&mut self.is_failing, written.is_err()), written) {
            (false, Err(error)) => tracing::error!("the access log is losing lines: {error}"),
            (true, Ok(())) => tracing::info!("the access log can be written again"),
            _ => {}
        }
    }
}

#[derive(Default)]
struct Control {
    /// The next destination. `Some(None)` turns the log off.
    next: Mutex<Option<Option<Output>>>,
    is_closing: AtomicBool,
}

pub struct AccessLog {
    control: Arc<Control>,
    thread: Thread,
    ended: oneshot::Receiver<()>,
}

impl AccessLog {
    /// `unwritten` counts the lines that could not be written.
    pub fn start(
        records: Receiver<Box<AccessRecord>>,
        unwritten: Arc<AtomicU64>,
    ) -> io::Result<Self> {
        let (control, (running, ended)) = (Arc::<Control>::default(), oneshot::channel());
        let writer = LogWriter { records, control: control.clone(), unwritten, output: None };
        let thread = thread::Builder::new().name("access-log".to_owned()).spawn(move || {
            writer.run();
            drop(running);
        })?;
        Ok(Self { control, thread: thread.thread().clone(), ended })
    }

    /// Sends all further lines to `output`, including those that are already queued.
    pub fn switch_to(&self, output: Option<Output>) {
        *self.control.next.lock().unwrap_or_else(PoisonError::into_inner) = Some(output);
        self.thread.unpark();
    }

    pub async fn close(&mut self) {
        self.control.is_closing.store(true, Relaxed);
        self.thread.unpark();
        let _ = timeout(FLUSH_TIMEOUT, &mut self.ended).await;
    }
}

struct LogWriter {
    records: Receiver<Box<AccessRecord>>,
    control: Arc<Control>,
    unwritten: Arc<AtomicU64>,
    output: Option<Output>,
}

impl LogWriter {
    fn run(mut self) {
        let mut lines = String::new();
        loop {
            let is_last = self.control.is_closing.load(Relaxed);
            self.apply_switch();
            match self.write_batch(&mut lines) {
                true => {}
                false if is_last => return,
                false if self.output.is_some() => thread::park_timeout(POLL_INTERVAL),
                false => thread::park(),
            }
        }
    }

    fn apply_switch(&mut self) {
        let next = self.control.next.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Some(mut next) = next else { return };
        let mut lines = String::new();
        // If the log is being turned off, write the queued records first.
        while next.is_none() && self.write_batch(&mut lines) {}
        if let Some(new) = &mut next {
            let is_same_stream =
                |old: &Output| new.is_stdout && old.is_stdout && old.format == new.format;
            let is_empty = new.is_stdout || new.file.metadata().is_ok_and(|file| file.len() == 0);
            if is_empty && !self.output.as_ref().is_some_and(is_same_stream) {
                new.write(&format::heading(new.format), &self.unwritten);
            }
        }
        self.output = next;
    }

    /// Writes one batch. Returns true if more records may be waiting.
    fn write_batch(&mut self, lines: &mut String) -> bool {
        let Some(output) = &mut self.output else { return false };
        let max_bytes = if output.is_stdout { MAX_PIPE_WRITE } else { MAX_FILE_WRITE };
        lines.clear();
        let mut last_begins = 0;
        while let Some(record) =
            (lines.len() <= max_bytes).then(|| self.records.try_recv().ok()).flatten()
        {
            last_begins = lines.len();
            format::append(lines, output.format, &record);
        }
        let is_full = lines.len() > max_bytes;
        let (fitting, rest) = lines.split_at(if is_full { last_begins } else { 0 });
        for part in [fitting, rest].into_iter().filter(|part| !part.is_empty()) {
            output.write(part, &self.unwritten);
        }
        is_full
    }
}

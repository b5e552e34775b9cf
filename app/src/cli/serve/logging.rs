//! The log, on standard error. A separate thread writes it, so a stalled reader blocks nothing.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io,
    sync::atomic::Ordering::Relaxed,
};

use lb_core::{
    config::{LogConfig, LogFormat, LogLevel},
    model::Event,
    registry::Registry,
};
use tracing::Level;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{Layer, filter::Targets, fmt, prelude::*, reload};

use crate::admin::PANICS;

/// While this many lines are queued, further lines are dropped.
const MAX_QUEUED_LINES: usize = 32_768;

type Style = Box<dyn Layer<tracing_subscriber::Registry> + Send + Sync>;

/// Dropping this value flushes the queued lines.
pub struct Log {
    reconfigure: Box<dyn Fn(LogConfig)>,
    _flush: WorkerGuard,
}

impl Log {
    pub fn start(config: LogConfig) -> Self {
        let writer = NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES);
        let (writer, _flush) = writer.thread_name("log").finish(io::stderr());
        let (style_layer, styles) = reload::Layer::new(style(config, &writer));
        let (filter_layer, filters) = reload::Layer::new(filter(config));
        // This fails only if a logger is already set. The two reloads below then fail too.
        let _ = tracing_subscriber::registry().with(style_layer).with(filter_layer).try_init();
        let reconfigure = move |config| {
            let _ = styles.reload(style(config, &writer)).and(filters.reload(filter(config)));
        };
        std::panic::set_hook(Box::new(|panic| {
            PANICS.fetch_add(1, Relaxed);
            let trace =
                Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
            let backtrace = trace.map(tracing::field::display);
            tracing::error!(backtrace, "{}; this is a bug", panic.to_string().replace('\n', " "));
        }));
        Self { reconfigure: Box::new(reconfigure), _flush }
    }

    pub fn reload(&self, config: LogConfig) {
        (self.reconfigure)(config);
    }
}

fn style(config: LogConfig, writer: &NonBlocking) -> Style {
    let layer =
        fmt::layer().with_writer(writer.clone()).with_target(false).log_internal_errors(false);
    match config.format.unwrap_or_default() {
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
        // The other fields repeat the message in a form for programs, so text output leaves them
        // out.
        LogFormat::Text => {
            let fields = fmt::format::debug_fn(|line, field, value| match field.name() {
                "message" => {
                    write!(line, "{}", crate::cli::output::sanitize(format_args!("{value:?}")))
                }
                "backtrace" => write!(line, "\n{value:?}"),
                _ => Ok(()),
            });
            layer.fmt_fields(fields).boxed()
        }
    }
}

/// Other crates log only warnings and errors, because their detailed logs might repeat the data
/// that they are given.
fn filter(config: LogConfig) -> Targets {
    let level = match config.level.unwrap_or_default() {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let own = ["steelyard", "lb_core"].map(|name| (name, level));
    Targets::new().with_default(level.min(Level::WARN)).with_targets(own)
}

pub async fn follow_events(registry: Registry) {
    let (mut latest, mut logged) = (registry.subscribe(), registry.start_event());
    loop {
        for event in registry.events_after(logged) {
            if event.seq > logged + 1 {
                tracing::warn!("{} events came too fast to be logged", event.seq - logged - 1);
            }
            logged = event.seq;
            log(&event);
        }
        if latest.changed().await.is_err() {
            return;
        }
    }
}

fn log(event: &Event) {
    let fields = serde_json::json!(event);
    let [kind, pool, server, state] =
        ["kind", "pool", "server", "to"].map(|key| fields[key].as_str());
    if event.kind.is_warning() {
        tracing::warn!(event = kind, pool, server, state, "{event}");
    } else {
        tracing::info!(event = kind, pool, server, state, "{event}");
    }
}

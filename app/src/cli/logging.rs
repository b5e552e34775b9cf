//! The log, on standard error.

use std::io;

use lb_core::registry::Registry;
use tokio::runtime::Handle;

pub fn start() {
    // Fails only if a logger is already set.
    let _ = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .try_init();
}

/// Logs from a thread of its own, so that a reader who stalls holds up nothing else.
pub fn follow_events(registry: Registry) -> io::Result<()> {
    let (runtime, mut latest) = (Handle::current(), registry.subscribe());
    let follow = move || {
        let mut logged = registry.start_event();
        loop {
            for event in registry.events_after(logged) {
                if event.seq > logged + 1 {
                    tracing::warn!("{} events came too fast to be logged", event.seq - logged - 1);
                }
                logged = event.seq;
                if event.kind.is_trouble() {
                    tracing::warn!("{event}");
                } else {
                    tracing::info!("{event}");
                }
            }
            if runtime.block_on(latest.changed()).is_err() {
                return;
            }
        }
    };
    std::thread::Builder::new().name("event-log".to_owned()).spawn(follow).map(drop)
}

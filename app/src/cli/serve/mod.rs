//! `steelyard serve`: start the parts, follow signals, and stop them in order.

mod access_log;
mod check;
mod demo;
mod error;
mod handover;
mod logging;
mod reload;
mod settings;
mod sockets;
mod start;
mod supervisor;
mod system;

use std::{net::TcpListener, path::PathBuf, sync::Arc, time::Duration};

use access_log::AccessLog;
pub use check::check;
use error::StartError;
use handover::{Predecessor, Upgrade};
use lb_core::{
    config::{Config, Database, Workers},
    model::{EventKind, NodeName},
};
use logging::Log;
use rustix::process::Signal;
use settings::Settings;
pub use system::Signals;
use tokio::{sync::mpsc, task::JoinHandle, time::sleep};

use super::args::ServeArgs;
use crate::{
    admin::{Admin, Door, Listeners, Phase, ReloadRequest},
    dashboard::words,
};

/// After an upgrade, how long an idle connection has to send the request whose reply closes it.
const LAST_CALL: Duration = Duration::from_secs(2);

struct Running {
    args: ServeArgs,
    program: PathBuf,
    started_with: Fixed,
    config: Config,
    workers: Workers,
    sockets: Sockets,
    admin: Arc<Admin>,
    router: axum::Router,
    door: Door,
    reloads: mpsc::Receiver<ReloadRequest>,
    events: JoinHandle<()>,
    access_log: AccessLog,
    log: Log,
    pid_file: supervisor::PidFile,
}

/// The settings that a reload cannot change.
struct Fixed {
    listeners: Listeners,
    database: Database,
    node: Option<NodeName>,
    pid_file: Option<PathBuf>,
}

impl Fixed {
    fn of(Settings { listeners, database, config, .. }: &Settings) -> Self {
        Self {
            listeners: *listeners,
            database: database.clone(),
            node: config.node.clone(),
            pid_file: config.pid_file.clone(),
        }
    }
}

struct Sockets {
    proxy: TcpListener,
    admin: TcpListener,
    others: sockets::Bound,
}

pub fn run(args: ServeArgs) -> Result<(), StartError> {
    system::raise_descriptor_limit();
    // For all but proxied traffic, which has the workers' own runtimes.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(args));
    runtime.shutdown_background();
    outcome
}

async fn serve(args: ServeArgs) -> Result<(), StartError> {
    let mut stops = Signals::catch(&[Signal::TERM, Signal::INT])?;
    // With SIGXFSZ caught, a limit on the size of files fails a write, as a full disk does.
    let mut orders = Signals::catch(&[Signal::HUP, Signal::USR2, Signal::XFSZ])?;
    let mut predecessor = Predecessor::find()?;
    let started = start::start(args, predecessor.as_mut()).await;
    if let Some(old) = predecessor {
        old.report(&started).await;
    }
    let mut running = started?;
    let phase = loop {
        tokio::select! {
            _ = stops.next() => break Phase::Stopping,
            Some(caller) = running.reloads.recv() => drop(caller.send(running.reload().await)),
            order = orders.next() => match order {
                Signal::HUP => _ = running.reload().await,
                Signal::USR2 => match running.upgrade(&mut stops).await {
                    Upgrade::Done => break Phase::Replaced,
                    Upgrade::Interrupted => break Phase::Stopping,
                    Upgrade::Failed(why) => {
                        running.admin.process.note_failed_upgrade(why.to_string());
                        running.admin.registry.announce(EventKind::UpgradeFailed { reason: why.to_string() });
                    }
                },
                _ => {}
            },
        }
    };
    running.end(phase, &mut stops).await;
    Ok(())
}

impl Running {
    /// What follows from the config alike at a start and a reload.
    fn finish_applying(&self) {
        self.admin.follow(&self.config);
        let routes = self.admin.registry.routes().routes().to_vec();
        Config { routes, ..self.config.clone() }.warnings().for_each(|it| tracing::warn!("{it}"));
    }

    async fn end(self, phase: Phase, stops: &mut Signals) {
        let Self { admin, config, sockets, reloads, events, mut access_log, pid_file, .. } = self;
        admin.process.enter(phase);
        // The proxy's sockets are to close with the workers' copies.
        drop((sockets, reloads));
        if phase == Phase::Replaced {
            events.abort();
            let step_back = async {
                sleep(LAST_CALL).await;
                admin.registry.stop().await;
                std::future::pending().await
            };
            tokio::select! {
                () = admin.proxy.stop_after(LAST_CALL) => {}
                () = step_back => {}
                () = run_out(config.grace.at_upgrade()) => {}
                _ = stops.next() => drain(&admin, config.grace.at_stop(), stops).await,
            }
        } else {
            supervisor::notify("STOPPING=1");
            admin.lab.stop_runs().await;
            drain(&admin, config.grace.at_stop(), stops).await;
            admin.lab.end_own_stubs(&admin.registry).await;
        }
        admin.registry.stop().await;
        access_log.close().await;
        drop(pid_file);
    }
}

async fn drain(admin: &Admin, grace: Duration, stops: &mut Signals) {
    tokio::select! {
        () = admin.proxy.stop() => {}
        () = run_out(grace) => {}
        _ = stops.next() => {}
    }
}

/// Ends when the time is up, and says why the process lingers.
async fn run_out(grace: Duration) {
    let quietly = Duration::from_millis(500).min(grace);
    sleep(quietly).await;
    let (pid, length) = (std::process::id(), words::length(grace));
    tracing::info!(
        "process {pid} waits up to {length} for requests in flight; another signal ends them sooner"
    );
    sleep(grace - quietly).await;
    tracing::warn!("requests were still in flight after {length}, and are cut off");
}

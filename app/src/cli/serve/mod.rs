//! `steelyard serve`: starts the balancer, handles signals, and shuts it down.

mod access_log;
mod check;
mod database_wait;
mod demo;
mod error;
mod handover;
mod logging;
mod reload;
mod running;
mod settings;
mod shutdown;
mod sockets;
mod start;
mod supervisor;
mod system;

pub use check::check;
use error::StartError;
use handover::{OldProcess, Upgrade};
use lb_core::model::EventKind;
use rustix::process::Signal;

use super::{args::ServeArgs, failure::Failure, signals::Signals};

pub fn run(args: ServeArgs) -> Result<(), Failure> {
    system::raise_descriptor_limit();
    // This runtime does everything except proxying. Each proxy worker has its own runtime.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("control")
        .enable_all()
        .build()
        .map_err(StartError::System)?;
    let outcome = runtime.block_on(serve(args));
    runtime.shutdown_background();
    outcome
}

async fn serve(args: ServeArgs) -> Result<(), Failure> {
    let mut stops = Signals::catch(&[Signal::TERM, Signal::INT]).map_err(StartError::System)?;
    // With SIGXFSZ caught, reaching the file size limit fails the write, as a full disk does,
    // instead of killing the process.
    let mut commands =
        Signals::catch(&[Signal::HUP, Signal::USR2, Signal::XFSZ]).map_err(StartError::System)?;
    let mut old_process = OldProcess::find()?;
    let started = start::start(args, old_process.as_mut(), &mut stops).await;
    if let Some(old) = &mut old_process {
        old.report(&started).await;
    }
    let Some(mut running) = started? else { return Ok(()) };
    let successor = loop {
        tokio::select! {
            _ = stops.next() => break None,
            Some(caller) = running.reloads.recv() => drop(caller.send(running.reload().await)),
            signal = commands.next() => match signal {
                Signal::HUP => _ = running.reload().await,
                Signal::USR2 => match running.upgrade(&mut stops).await {
                    Upgrade::Done(successor) => break Some(*successor),
                    Upgrade::Interrupted => break None,
                    Upgrade::Failed(why) => {
                        running.admin.process.record_failed_upgrade(why.to_string());
                        running.admin.registry.emit_event(EventKind::UpgradeFailed { reason: why.to_string() });
                    }
                },
                _ => {}
            },
        }
    };
    let Some(old) = old_process.as_mut().filter(|_| successor.is_some()) else {
        return running.shut_down(successor, &mut stops).await;
    };
    old.set_in_charge(false).await;
    let outcome = running.shut_down(successor, &mut stops).await;
    // If this process's own successor has crashed, the old process has to pass the failure on.
    old.set_in_charge(outcome.is_err()).await;
    outcome
}

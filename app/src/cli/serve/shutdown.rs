//! Draining and stopping, after a stop signal or a successful upgrade.

use std::{process::ExitStatus, time::Duration};

use lb_core::config::Grace;
use tokio::time::sleep;

use super::{handover::Successor, running::Running, supervisor};
use crate::{
    admin::{Admin, Phase},
    cli::{failure::Failure, signals::Signals},
    dashboard::format,
};

/// After an upgrade, an idle connection has this long to send one more request. The reply to that
/// request closes the connection.
const IDLE_GRACE: Duration = Duration::from_secs(2);
/// After the new process has crashed, nothing accepts connections until this one has exited. So its
/// requests get only this long.
const CRASH_GRACE: Duration = Duration::from_secs(2);

impl Running {
    /// `successor` is the new process after an upgrade. This fails only if that process crashes.
    pub async fn shut_down(
        self,
        successor: Option<Successor>,
        stops: &mut Signals,
    ) -> Result<(), Failure> {
        let Self { admin, config, sockets, reloads, events, mut access_log, pid_file, .. } = self;
        admin.process.enter(if successor.is_some() { Phase::Replaced } else { Phase::Stopping });
        // Drop these copies, so that the listening sockets close when the workers drop theirs.
        drop((sockets, reloads));
        let mut outcome = Ok(());
        if let Some(mut successor) = successor {
            events.abort();
            tokio::select! {
                biased;
                status = successor.crash() => {
                    outcome = Err(report_crash(status));
                    drain(&admin, config.grace.at_stop().min(CRASH_GRACE), stops).await;
                }
                () = drain_after_upgrade(&admin, &config.grace, stops) => successor.detach(),
            }
        } else {
            supervisor::notify("STOPPING=1");
            admin.lab.stop_runs().await;
            drain(&admin, config.grace.at_stop(), stops).await;
            admin.lab.stop_own_stubs(&admin.registry).await;
        }
        admin.proxy.abort().await;
        admin.registry.stop().await;
        access_log.close().await;
        drop(pid_file);
        outcome
    }
}

/// Makes this the main process again, because systemd looks only at that process's exit status.
fn report_crash(status: ExitStatus) -> Failure {
    supervisor::notify(&format!("MAINPID={}", std::process::id()));
    tracing::error!("the new process has failed ({status}), so this one stops draining");
    format!("the new process failed after it had taken over ({status}); start the balancer again")
        .into()
}

async fn drain_after_upgrade(admin: &Admin, grace: &Grace, stops: &mut Signals) {
    let stop_registry = async {
        sleep(IDLE_GRACE).await;
        admin.registry.stop().await;
        std::future::pending().await
    };
    tokio::select! {
        () = admin.proxy.stop_after(IDLE_GRACE) => {}
        () = stop_registry => {}
        () = grace_period(grace.at_upgrade()) => {}
        _ = stops.next() => drain(admin, grace.at_stop(), stops).await,
    }
}

async fn drain(admin: &Admin, grace: Duration, stops: &mut Signals) {
    tokio::select! {
        () = admin.proxy.stop() => {}
        () = grace_period(grace) => {}
        _ = stops.next() => {}
    }
}

/// Returns when the grace period is over. Meanwhile it logs why the process is still running.
async fn grace_period(grace: Duration) {
    let quiet_period = Duration::from_millis(500).min(grace);
    sleep(quiet_period).await;
    let (pid, length) = (std::process::id(), format::duration(grace));
    tracing::info!(
        "process {pid} waits up to {length} for requests in flight; another signal ends them sooner"
    );
    sleep(grace - quiet_period).await;
    tracing::warn!("requests were still in flight after {length}, and are cut off");
}

//! Draining and stopping, after a stop signal or a successful upgrade.

use std::time::Duration;

use tokio::time::sleep;

use super::{running::Running, supervisor};
use crate::{
    admin::{Admin, Phase},
    cli::signals::Signals,
    dashboard::format,
};

/// After an upgrade, an idle connection has this long to send one more request. The reply to that
/// request closes the connection.
const IDLE_GRACE: Duration = Duration::from_secs(2);

impl Running {
    pub async fn shut_down(self, phase: Phase, stops: &mut Signals) {
        let Self { admin, config, sockets, reloads, events, mut access_log, pid_file, .. } = self;
        admin.process.enter(phase);
        // Drop these copies, so that the listening sockets close when the workers drop theirs.
        drop((sockets, reloads));
        if phase == Phase::Replaced {
            events.abort();
            let stop_registry = async {
                sleep(IDLE_GRACE).await;
                admin.registry.stop().await;
                std::future::pending().await
            };
            tokio::select! {
                () = admin.proxy.stop_after(IDLE_GRACE) => {}
                () = stop_registry => {}
                () = grace_period(config.grace.at_upgrade()) => {}
                _ = stops.next() => drain(&admin, config.grace.at_stop(), stops).await,
            }
        } else {
            supervisor::notify("STOPPING=1");
            admin.lab.stop_runs().await;
            drain(&admin, config.grace.at_stop(), stops).await;
            admin.lab.stop_own_stubs(&admin.registry).await;
        }
        admin.registry.stop().await;
        access_log.close().await;
        drop(pid_file);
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

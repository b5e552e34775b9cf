//! The tasks that watch the clock.

use std::{sync::Arc, time::Duration};

use tokio::time::{MissedTickBehavior, sleep_until};

use super::Shared;

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
/// A crash forgets the requests that quotas have counted in this many sweeps.
const SWEEPS_PER_QUOTA_SAVE: u64 = 5;

/// Runs apart from the writer, so that leases lapse on time while the database is stuck.
pub(super) async fn sweep(shared: Arc<Shared>) {
    let mut ticks = tokio::time::interval(SWEEP_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut sweeps = 0_u64;
    while shared.stop.run_until_cancelled(ticks.tick()).await.is_some() {
        sweeps += 1;
        let has_pending_writes = shared.change(|state, now| {
            state.expire_leases(now);
            state.emit_traffic_events(now);
            if sweeps.is_multiple_of(SWEEPS_PER_QUOTA_SAVE) {
                state.mark_quotas_unsaved();
            }
            // A shared database is tried often enough by the reports.
            let is_away = state.cluster.is_some() && state.store_error.is_some();
            !is_away && (state.has_pending_writes(now) || !state.events.is_saved())
        });
        if has_pending_writes {
            shared.pending_writes.notify_one();
        }
    }
}

/// Publishes the snapshots that large pools have put off.
pub(super) async fn publish_deferred(shared: Arc<Shared>) {
    while shared.stop.run_until_cancelled(shared.deferred_rebuild.notified()).await.is_some() {
        let Some(due) = shared.lock().pools.next_rebuild() else { continue };
        sleep_until(due).await;
        shared.change(|_, _| {});
    }
}

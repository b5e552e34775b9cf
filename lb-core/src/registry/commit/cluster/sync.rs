//! The loop that reads the other nodes' changes and exchanges heartbeats with them.

use std::time::Duration;

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use super::{config::write_deferred_config, transaction::catch_up};
use crate::{
    registry::{commit::store_lock::StoreLock, shared::SharedState},
    store::{ChangeListener, Postgres, StoreError},
};

/// Each heartbeat also reads changes, and reconnects after a failure.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// The pause after each round, so that a burst of changes is read in few queries.
const SYNC_DELAY: Duration = Duration::from_millis(20);

/// Runs until the registry stops.
pub(super) async fn run(
    shared: &SharedState,
    database: &StoreLock<Postgres>,
    listener: &ChangeListener,
) {
    let changed = Notify::new();
    tokio::select! {
        () = listener.run(&changed) => {}
        () = sync_loop(shared, database, &changed) => {}
    }
}

async fn sync_loop(shared: &SharedState, database: &StoreLock<Postgres>, changed: &Notify) {
    let mut due = Instant::now();
    while shared.stop.run_until_cancelled(timeout_at(due, changed.notified())).await.is_some() {
        let Ok(mut database) = database.lock().await else { return };
        let (is_due, is_suspended) = (due <= Instant::now(), shared.lock().is_suspended);
        // An error has been recorded, and the next heartbeat tries again.
        let _ = match is_due {
            _ if is_suspended => Ok(()),
            true => exchange_heartbeats(shared, &mut database).await,
            false => catch_up(shared, &mut database)
                .await
                .inspect_err(|error| shared.record_store_result(Some(error))),
        };
        drop(database);
        if is_due {
            due = Instant::now() + HEARTBEAT_INTERVAL;
        }
        sleep(SYNC_DELAY).await;
    }
}

/// Sends this node's heartbeat, reads those of the other nodes, and checks for expired leases.
pub(super) async fn exchange_heartbeats(
    shared: &SharedState,
    database: &mut Postgres,
) -> Result<(), StoreError> {
    let exchange = async {
        write_deferred_config(shared, database).await?;
        catch_up(shared, database).await?;
        let heartbeat = shared.lock().heartbeat();
        let exempt = || shared.lock().lease_exempt_servers();
        Ok((database.send_heartbeat(&heartbeat).await?, database.has_expired_leases(exempt).await?))
    };
    let result = exchange.await;
    shared.record_store_result(result.as_ref().err());
    let (peers, has_expired_leases) =
        result.inspect_err(|_| shared.lock().refresh_own_summary())?;
    let has_pending_writes = shared.change(|state, now| {
        state.update_peers(peers, now);
        state.cluster.iter_mut().for_each(|cluster| cluster.has_evictions |= has_expired_leases);
        state.has_pending_writes(now)
    });
    if has_pending_writes {
        shared.pending_writes.notify_one();
    }
    Ok(())
}

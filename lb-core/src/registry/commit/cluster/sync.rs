//! Staying in touch with the database.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use crate::registry::commit::cluster::config::settle;
use crate::{
    registry::{Shared, commit::standalone::record_store_result},
    store::{ChangeListener, Postgres, Store, StoreError},
};

/// Each report also looks for news, and after trouble connects again.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// So that a burst of changes is read in few pieces.
const SYNC_DELAY: Duration = Duration::from_millis(20);

pub async fn follow(shared: Arc<Shared>, listener: ChangeListener) {
    let changed = Notify::new();
    tokio::select! {
        () = listener.run(&changed) => {}
        () = keep_up(&shared, &changed) => {}
    }
}

async fn keep_up(shared: &Shared, changed: &Notify) {
    let mut due = Instant::now();
    while shared.stop.run_until_cancelled(timeout_at(due, changed.notified())).await.is_some() {
        let mut store = shared.store.lock().await;
        let Some(database) = store.as_mut().and_then(Store::shared) else { return };
        let (is_due, is_suspended) = (due <= Instant::now(), shared.lock().is_suspended);
        // The trouble has been noted, and the next report tries again.
        let _ = match is_due {
            _ if is_suspended => Ok(()),
            true => report(shared, database).await,
            false => catch_up(shared, database)
                .await
                .inspect_err(|it| record_store_result(shared, Some(it))),
        };
        drop(store);
        if is_due {
            due = Instant::now() + HEARTBEAT_INTERVAL;
        }
        sleep(SYNC_DELAY).await;
    }
}

pub(crate) async fn catch_up(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let changes = database.read_changes().await?;
    shared.change(|state, now| state.apply_changes(changes, now));
    Ok(())
}

/// Tells the other nodes how this one sees the servers, and hears them.
pub async fn report(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let exchange = async {
        settle(shared, database).await?;
        catch_up(shared, database).await?;
        let heartbeat = shared.lock().heartbeat();
        let exempt = || shared.lock().lease_exempt_servers();
        Ok((database.send_heartbeat(&heartbeat).await?, database.has_expired_leases(exempt).await?))
    };
    let heard = exchange.await;
    record_store_result(shared, heard.as_ref().err());
    let (peers, lease_expired) = heard.inspect_err(|_| shared.lock().recount())?;
    let has_pending_writes = shared.change(|state, now| {
        state.update_peers(peers, now);
        state.cluster.iter_mut().for_each(|cluster| cluster.has_evictions |= lease_expired);
        state.has_pending_writes(now)
    });
    if has_pending_writes {
        shared.pending_writes.notify_one();
    }
    Ok(())
}

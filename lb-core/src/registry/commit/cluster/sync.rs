//! Staying in touch with the database.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use crate::registry::commit::cluster::config::settle;
use crate::{
    registry::{Shared, commit::standalone::note_outcome},
    store::{Listener, Postgres, Store, StoreError},
};

/// Each report also looks for news, and after trouble connects again.
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// So that a burst of changes is read in few pieces.
const REST_AFTER_NEWS: Duration = Duration::from_millis(20);

pub async fn follow(shared: Arc<Shared>, listener: Listener) {
    let bell = Notify::new();
    tokio::select! {
        () = listener.ring(&bell) => {}
        () = keep_up(&shared, &bell) => {}
    }
}

async fn keep_up(shared: &Shared, bell: &Notify) {
    let mut due = Instant::now();
    while shared.stop.run_until_cancelled(timeout_at(due, bell.notified())).await.is_some() {
        let mut store = shared.store.lock().await;
        let Some(database) = store.as_mut().and_then(Store::shared) else { return };
        let (is_due, is_suspended) = (due <= Instant::now(), shared.lock().is_suspended);
        // The trouble has been noted, and the next report tries again.
        let _ = match is_due {
            _ if is_suspended => Ok(()),
            true => report(shared, database).await,
            false => {
                catch_up(shared, database).await.inspect_err(|it| note_outcome(shared, Some(it)))
            }
        };
        drop(store);
        if is_due {
            due = Instant::now() + REPORT_EVERY;
        }
        sleep(REST_AFTER_NEWS).await;
    }
}

pub(crate) async fn catch_up(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let news = database.news().await?;
    shared.change(|state, now| state.absorb(news, now));
    Ok(())
}

/// Tells the other nodes how this one sees the servers, and hears them.
pub async fn report(shared: &Shared, database: &mut Postgres) -> Result<(), StoreError> {
    let exchange = async {
        settle(shared, database).await?;
        catch_up(shared, database).await?;
        let presence = shared.lock().presence();
        let spared = || shared.lock().declared_and_registered();
        Ok((database.report(&presence).await?, database.has_lapsed(spared).await?))
    };
    let heard = exchange.await;
    note_outcome(shared, heard.as_ref().err());
    let (peers, has_lapsed) = heard.inspect_err(|_| shared.lock().recount())?;
    let has_chores = shared.change(|state, now| {
        state.hear(peers, now);
        state.fleet.iter_mut().for_each(|fleet| fleet.has_evictions |= has_lapsed);
        state.has_chores(now)
    });
    if has_chores {
        shared.chores.notify_one();
    }
    Ok(())
}

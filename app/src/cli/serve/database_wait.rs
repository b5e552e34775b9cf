//! Waits at a start for a PostgreSQL server that is not ready yet.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use lb_core::store::PostgresConnector;
use tokio::time::{sleep, timeout};

use super::{error::StartError, supervisor};
use crate::cli::signals::Signals;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// This is longer than a query may take, so an attempt normally fails first and gives its reason.
const SLOW_ATTEMPT: Duration = Duration::from_secs(10);
/// An unchanged reason for waiting is logged again after this time.
const LOG_INTERVAL: Duration = Duration::from_secs(30);
/// A start that is over within this time does not ask systemd for more.
const EXTEND_DELAY: Duration = Duration::from_secs(1);
const EXTEND_INTERVAL: Duration = Duration::from_secs(20);
/// Puts off systemd's start timeout until 90 s from now, which is that timeout's default.
const EXTEND_TIMEOUT: &str = "EXTEND_TIMEOUT_USEC=90000000";

/// Runs `start` until it succeeds, or fails for a reason that waiting cannot cure. Returns `None`
/// if a stop signal comes first.
pub async fn retry<T>(
    connector: &PostgresConnector,
    stops: &mut Signals,
    start: impl AsyncFnMut() -> Result<T, StartError>,
) -> Result<Option<T>, StartError> {
    let extend_start_timeout = async {
        sleep(EXTEND_DELAY).await;
        loop {
            supervisor::notify(EXTEND_TIMEOUT);
            sleep(EXTEND_INTERVAL).await;
        }
    };
    tokio::select! {
        started = retry_while_transient(connector, start) => started.map(Some),
        _ = stops.next() => {
            tracing::info!("stopped while waiting for PostgreSQL");
            Ok(None)
        }
        never = extend_start_timeout => never,
    }
}

async fn retry_while_transient<T>(
    connector: &PostgresConnector,
    mut start: impl AsyncFnMut() -> Result<T, StartError>,
) -> Result<T, StartError> {
    let (mut outcome, mut logged) = (log_if_slow(start()).await, None::<(String, Instant)>);
    while let Err(StartError::Store(error)) = &outcome
        && connector.is_transient(error)
    {
        let message = format!("waiting for PostgreSQL, and trying again: {error}");
        if logged.as_ref().is_none_or(|(last, at)| *last != message || at.elapsed() > LOG_INTERVAL)
        {
            tracing::warn!("{message}");
            supervisor::notify(&format!("STATUS={}", message.replace('\n', " ")));
            logged = Some((message, Instant::now()));
        }
        sleep(RETRY_INTERVAL).await;
        // `start` binds the listeners. While they are closed, clients are refused at once and can
        // go to another node.
        outcome = match connector.check().await {
            Ok(()) => log_if_slow(start()).await,
            Err(error) => Err(error.into()),
        };
    }
    if logged.is_some() && outcome.is_ok() {
        tracing::info!("PostgreSQL is ready");
        supervisor::notify("STATUS=");
    }
    outcome
}

/// A migration or a long `connect_timeout` can keep one attempt going for minutes.
async fn log_if_slow<T>(attempt: impl Future<Output = T>) -> T {
    let mut attempt = pin!(attempt);
    if let Ok(done) = timeout(SLOW_ATTEMPT, &mut attempt).await {
        return done;
    }
    tracing::warn!("waiting for PostgreSQL to answer; check the network, and its pg_stat_activity");
    attempt.await
}

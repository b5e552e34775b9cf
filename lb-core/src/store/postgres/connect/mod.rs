//! Connects to PostgreSQL as libpq does, and keeps a node to two connections.

mod backends;
mod bridge;
mod target;
mod transport;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use backends::BackendMarks;
pub(super) use bridge::Bridge;
use rand::seq::SliceRandom;
use sqlx::{
    Acquire, ConnectOptions, Connection as _, Executor, PgConnection,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
};
pub(in crate::store) use target::Access;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_blocking,
};
use transport::Address;
pub(super) use transport::Endpoint;

use super::error::{Failure, FailureKind, within};
use crate::{
    config::{
        ConnectionSettings, Encryption, Environment, PostgresHost, PostgresUrl, SessionTarget,
    },
    store::StoreError,
};

/// One connection reads and writes, and the other listens for notifications.
const MAX_CONNECTIONS: usize = 2;
/// How long the database has to answer an ordinary query.
pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
/// A plan that was cached while the tables were empty would do a full scan each time. The lock
/// timeout is below [`QUERY_TIMEOUT`], so the server stops waiting before the node does.
pub(super) const SET_UP_SESSION: &str =
    "SET plan_cache_mode = force_custom_plan; SET lock_timeout = '4s'";

/// Makes all of one node's connections to PostgreSQL. A node that tries to start several times uses
/// the same connector each time, so that its failed attempts leave no backends on the server.
#[derive(Clone)]
pub struct PostgresConnector(Arc<Shared>);

struct Shared {
    url: PostgresUrl,
    permits: Arc<Semaphore>,
    marks: BackendMarks,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    /// The warnings that have been logged, so that reconnecting does not repeat them.
    warnings: Vec<String>,
    transient_error: Option<StoreError>,
}

pub(super) struct Connection {
    pub driver: PgConnection,
    pub bridge: Bridge,
    pub endpoint: Endpoint,
}

impl PostgresConnector {
    pub fn new(url: &PostgresUrl) -> Self {
        Self(Arc::new(Shared {
            url: url.clone(),
            permits: Semaphore::new(MAX_CONNECTIONS).into(),
            marks: BackendMarks::new(),
            history: Mutex::default(),
        }))
    }

    /// Checks that a primary accepts a connection. Use it only while no store from this connector
    /// is open, because it ends that store's connections.
    pub async fn check(&self) -> Result<(), StoreError> {
        self.connect(Access::Write).await.map_err(|failure| self.report(failure))?.close().await;
        Ok(())
    }

    /// Whether waiting may cure `error`, which came from the latest use of this connector. That is
    /// so while PostgreSQL starts, and not so for a wrong password.
    pub fn is_transient(&self, error: &StoreError) -> bool {
        matches!(error, StoreError::Unconfirmed { .. })
            || self.history().transient_error.as_ref() == Some(error)
    }

    pub(super) fn url(&self) -> &PostgresUrl {
        &self.0.url
    }

    /// Adds the database's name to a failure, and notes it for [`Self::is_transient`].
    pub(super) fn report(&self, Failure { kind, detail }: Failure) -> StoreError {
        let error = match kind {
            FailureKind::Damaged => StoreError::damaged(self.url(), detail),
            _ => StoreError::unavailable(self.url(), detail),
        };
        self.history().transient_error = kind.is_transient().then(|| error.clone());
        error
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.0.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns a connection to the first host that is up and fits `access`. As in libpq, a host
    /// that rejects the password or has a bad certificate ends the search.
    pub(super) async fn connect(&self, access: Access) -> Result<Connection, Failure> {
        let (settings, mut failures) = (self.settings().await?, Vec::new());
        'search: for target in target::targets(access, settings.target)? {
            for host in in_order(settings.hosts.clone(), &settings) {
                let addresses = within(settings.connect_timeout, transport::resolve(&host)).await;
                let addresses = addresses.map_err(|it| failures.push((host.to_string(), it)));
                for address in in_order(addresses.unwrap_or_default(), &settings) {
                    let failure = match self.sign_in(&settings, &host, address).await {
                        Ok(connection) => match self.set_up(connection, target).await {
                            Ok(connection) => return Ok(connection),
                            Err(failure) => failure,
                        },
                        Err(failure) => failure,
                    };
                    let is_final = !failure.kind.is_transient();
                    failures.push((host.to_string(), failure));
                    if is_final {
                        break 'search;
                    }
                }
            }
        }
        Err(combine(failures))
    }

    /// Opens the connection for notifications, to the server that the other connection has chosen.
    pub(super) async fn connect_listener(
        &self,
        endpoint: &Endpoint,
    ) -> Result<(PgListener, Bridge), Failure> {
        let (settings, permit) = (self.settings().await?, self.permit().await?);
        let connecting = async {
            let (bridge, options) = open(&settings, endpoint, permit).await?;
            // The driver's listener can only take its connection from a pool.
            let pool =
                PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
            let mut listener = PgListener::connect_with(&pool.connect_lazy_with(options)).await?;
            self.0.marks.replace_listener(listener.acquire().await?).await?;
            Ok::<_, Failure>((listener, bridge))
        };
        within(settings.connect_timeout + QUERY_TIMEOUT, connecting).await
    }

    /// Reads the settings afresh, so that a new connection uses the current certificates and
    /// password file.
    async fn settings(&self) -> Result<ConnectionSettings, Failure> {
        let url = self.url().clone();
        let resolve = move || {
            // The driver looks up the user of this process, unless PGUSER is set.
            let defaults = PgConnectOptions::new_without_pgpass();
            let user = std::env::var_os("PGUSER").is_none().then(|| defaults.get_username().into());
            ConnectionSettings::resolve(&url, &Environment::of_process(user))
        };
        let resolved =
            spawn_blocking(resolve).await.map_err(|it| FailureKind::Transient.because(it));
        let settings = resolved?.map_err(|error| FailureKind::Permanent.because(error))?;
        settings.warnings.iter().for_each(|warning| self.warn_once(warning));
        Ok(settings)
    }

    fn warn_once(&self, warning: &str) {
        const MAX_REMEMBERED: usize = 16;
        let warnings = &mut self.history().warnings;
        if !warnings.iter().any(|known| known == warning) {
            tracing::warn!("database {}: {warning}", self.url());
            warnings.insert(0, warning.to_owned());
            warnings.truncate(MAX_REMEMBERED);
        }
    }

    /// Waits until an earlier connection has closed, if two are still open.
    async fn permit(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let permit = self.0.permits.clone().acquire_owned().await;
        permit.map_err(|closed| FailureKind::Permanent.because(closed))
    }

    /// With sslmode `allow` or `prefer`, tries both with and without TLS.
    async fn sign_in(
        &self,
        settings: &ConnectionSettings,
        host: &PostgresHost,
        address: Address,
    ) -> Result<Connection, Failure> {
        let attempt = async |encryption: Encryption| {
            let endpoint = Endpoint { host: host.clone(), address: address.clone(), encryption };
            let permit = self.permit().await?;
            let signing_in = async {
                let (bridge, options) = open(settings, &endpoint, permit).await?;
                Ok::<_, Failure>((options.connect().await?, bridge))
            };
            let (driver, bridge) = within(settings.connect_timeout, signing_in).await?;
            Ok::<_, Failure>(Connection { driver, bridge, endpoint })
        };
        let (first, fallback) = match *settings.tls.attempts {
            [only] if !host.is_socket() => return attempt(only).await,
            [first, fallback] if !host.is_socket() => (first, fallback),
            _ => return attempt(Encryption::Plain).await,
        };
        let rejected = match attempt(first).await {
            Err(failure) if failure.kind == FailureKind::Encryption => failure.detail,
            other => return other,
        };
        let how = if fallback == Encryption::Plain { "without TLS" } else { "with TLS" };
        match attempt(fallback).await {
            Ok(connection) if fallback == Encryption::Plain => {
                self.warn_once(&format!("{rejected}. As sslmode is prefer, it is used {how}"));
                Ok(connection)
            }
            Err(Failure { kind, detail }) if detail != rejected => {
                Err(kind.because(format!("{rejected}. Then, {how}: {detail}")))
            }
            other => other,
        }
    }

    async fn set_up(
        &self,
        mut connection: Connection,
        target: SessionTarget,
    ) -> Result<Connection, Failure> {
        let setting_up = async {
            connection.driver.execute(SET_UP_SESSION).await?;
            target::check(&mut connection.driver, target).await?;
            self.0.marks.replace_session(&mut connection.driver).await
        };
        match within(QUERY_TIMEOUT, setting_up).await {
            Ok(()) => Ok(connection),
            Err(failure) if failure.kind == FailureKind::Timeout => Err(failure),
            Err(failure) => {
                connection.close().await;
                Err(failure)
            }
        }
    }
}

impl Connection {
    /// Returns when the backend has exited, or has had the time to.
    pub async fn close(self) {
        // An error means that the connection has closed already.
        let _ = tokio::join!(self.driver.close(), self.bridge.close());
    }
}

/// Connects to the server, and returns the options with which the driver signs in to it.
async fn open(
    settings: &ConnectionSettings,
    endpoint: &Endpoint,
    permit: OwnedSemaphorePermit,
) -> Result<(Bridge, PgConnectOptions), Failure> {
    let (bridge, options) = Bridge::start(transport::open(settings, endpoint).await?, permit)
        .map_err(|error| {
            let detail =
                format!("no Unix socket can be opened ({error}); check the process's limits");
            FailureKind::Permanent.because(detail)
        })?;
    let password = settings.password_for(&endpoint.host).unwrap_or_default();
    Ok((bridge, options.username(&settings.user).password(&password)))
}

fn in_order<T>(mut items: Vec<T>, settings: &ConnectionSettings) -> Vec<T> {
    if settings.shuffle_hosts {
        items.shuffle(&mut rand::rng());
    }
    items
}

/// Makes one failure out of those of each host.
fn combine(mut failures: Vec<(String, Failure)>) -> Failure {
    let kind = match failures.last() {
        Some((_, last)) if !last.kind.is_transient() => last.kind,
        _ if failures.iter().any(|it| it.1.kind == FailureKind::Timeout) => FailureKind::Timeout,
        _ => FailureKind::Transient,
    };
    failures.dedup_by(|a, b| a.0 == b.0 && a.1.detail == b.1.detail);
    if let [(_, only)] = &failures[..] {
        return kind.because(&only.detail);
    }
    let each = failures.iter().map(|(host, failure)| format!("At {host}: {}", failure.detail));
    kind.because(format!("no host can be used. {}", Vec::from_iter(each).join(". ")))
}

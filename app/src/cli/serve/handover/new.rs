//! The new process's side of an upgrade.

use std::{fs::File, io, net::TcpListener, os::fd::AsFd};

use lb_core::{
    config::{Config, Database},
    health,
    net::Resolver,
    registry::Registry,
    store::Store,
};

use super::channel::{Channel, HandoverMessage, HandoverState, HealthSnapshot, VARIABLE};
use crate::{
    admin::LivenessPipe,
    cli::serve::{error::StartError, settings::Settings, sockets::BoundSockets},
};

/// The process that started this one, and that this one replaces.
pub struct OldProcess(Channel);

/// What the new process reuses from the old one. It opens anything else itself, as at a normal
/// start.
#[derive(Default)]
pub struct Inherited {
    pub proxy: Option<TcpListener>,
    pub admin: Option<TcpListener>,
    pub lock: Option<File>,
    pub health: HealthSnapshot,
    pub liveness_pipes: Vec<LivenessPipe>,
    pub others: BoundSockets,
}

impl OldProcess {
    pub fn find() -> Result<Option<Self>, StartError> {
        let channel = |_| io::stdin().as_fd().try_clone_to_owned().and_then(Channel::new).map(Self);
        std::env::var_os(VARIABLE).map(channel).transpose().map_err(StartError::Handover)
    }

    pub async fn inherit(&mut self, settings: &Settings) -> Result<Inherited, StartError> {
        let database = match settings.database.canonicalize() {
            Ok(Database::File(path)) => Some(path),
            Ok(Database::Postgres(url)) => Store::check_set_up(&url).await.map(|()| None)?,
            _ => {
                let advice = "the new one does not exist, and would start empty; make it with \
                              `steelyard backup` or `steelyard import`";
                return Err(StartError::setting("database", advice));
            }
        };
        self.0.send(&HandoverMessage::RequestState, &[]).await.map_err(StartError::Handover)?;
        let (state, descriptors) =
            self.0.receive::<HandoverState>().await.map_err(StartError::Handover)?;
        let (mut descriptors, wanted) = (descriptors.into_iter(), settings.listeners);
        let mut next_if = |is_same: bool| descriptors.next().filter(|_| is_same);
        Ok(Inherited {
            proxy: next_if(state.listeners.proxy == wanted.proxy).map(Into::into),
            admin: next_if(state.listeners.admin == wanted.admin).map(Into::into),
            lock: state.database.and_then(|old| next_if(Some(old) == database)).map(Into::into),
            health: state.health,
            liveness_pipes: state
                .stubs
                .into_iter()
                .zip(descriptors.by_ref())
                .map(|(stub, pipe)| LivenessPipe { stub, pipe })
                .collect(),
            others: BoundSockets(state.others.into_iter().zip(descriptors).collect()),
        })
    }

    /// Tells the old process whether the start succeeded. Errors are ignored: if the old process
    /// has died, the new one must keep running.
    pub async fn report<T>(&mut self, outcome: &Result<T, StartError>) {
        let message = outcome.as_ref().map_or_else(
            |error| HandoverMessage::Failed(error.redacted()),
            |_| HandoverMessage::Ready,
        );
        let _ = self.0.send(&message, &[]).await;
    }

    /// Tells the old process, if it still drains, whether the service would end with this process.
    pub async fn set_in_charge(&mut self, is_in_charge: bool) {
        let message = if is_in_charge { HandoverMessage::Ready } else { HandoverMessage::Replaced };
        let _ = self.0.send(&message, &[]).await;
    }
}

impl HealthSnapshot {
    /// Restores each server's health state, and probes the servers that are new in the config file.
    pub async fn apply(self, registry: &Registry, config: &Config) -> Result<(), StartError> {
        // No lease may expire while the admin server is not yet accepting renewals.
        registry.suspend().await?;
        // A shared database already records which servers are leaving.
        for id in self.leaving.iter().filter(|_| !registry.is_shared()) {
            let _ = registry.begin_leaving(id).await;
        }
        registry.mark_healthy(&self.healthy, "was healthy before the upgrade");
        registry.mark_slow(&self.slow);
        let mut to_probe = config.clone();
        for (name, pool) in &mut to_probe.pools {
            pool.servers
                .retain(|it| !self.unhealthy.contains(&(name.clone(), it.spec.url.clone())));
        }
        let passed = health::preflight(registry, &Resolver::default(), &to_probe).await;
        registry.mark_healthy(&passed, "passed its first probe");
        Ok(registry.resume().await?)
    }
}

//! The new process's part.

use std::{fs::File, io, net::TcpListener, os::fd::AsFd};

use lb_core::{
    config::{Config, Database},
    health,
    net::Resolver,
    registry::Registry,
    store::Store,
};

use super::channel::{Estate, Knowledge, Line, VARIABLE, Word};
use crate::{
    admin::Leash,
    cli::serve::{error::StartError, settings::Settings, sockets::Bound},
};

/// The process that has started this one, to be replaced by it.
pub struct Predecessor(Line);

/// What the new process can use. It opens the rest for itself, as at any start.
#[derive(Default)]
pub struct Inheritance {
    pub proxy: Option<TcpListener>,
    pub admin: Option<TcpListener>,
    pub lock: Option<File>,
    pub known: Knowledge,
    pub leashes: Vec<Leash>,
    pub others: Bound,
}

impl Predecessor {
    pub fn find() -> Result<Option<Self>, StartError> {
        let line = |_| io::stdin().as_fd().try_clone_to_owned().and_then(Line::new).map(Self);
        std::env::var_os(VARIABLE).map(line).transpose().map_err(StartError::Handover)
    }

    pub async fn inherit(&mut self, settings: &Settings) -> Result<Inheritance, StartError> {
        let database = match settings.database.located() {
            Ok(Database::File(path)) => Some(path),
            Ok(Database::Postgres(url)) => Store::check_set_up(&url).await.map(|()| None)?,
            _ => {
                let advice = "the new one does not exist, and would start empty; make it with \
                              `steelyard backup` or `steelyard import`";
                return Err(StartError::setting("database", advice));
            }
        };
        self.0.send(&Word::Willing, &[]).await.map_err(StartError::Handover)?;
        let (estate, descriptors) =
            self.0.receive::<Estate>().await.map_err(StartError::Handover)?;
        let (mut descriptors, wanted) = (descriptors.into_iter(), settings.listeners);
        let mut next_if = |is_same: bool| descriptors.next().filter(|_| is_same);
        Ok(Inheritance {
            proxy: next_if(estate.listeners.proxy == wanted.proxy).map(Into::into),
            admin: next_if(estate.listeners.admin == wanted.admin).map(Into::into),
            lock: estate.database.and_then(|old| next_if(Some(old) == database)).map(Into::into),
            known: estate.known,
            leashes: estate
                .stubs
                .into_iter()
                .zip(descriptors.by_ref())
                .map(|(stub, pipe)| Leash { stub, pipe })
                .collect(),
            others: Bound(estate.others.into_iter().zip(descriptors).collect()),
        })
    }

    /// If the old process has died meanwhile, this one is needed all the more, so nothing fails here.
    pub async fn report<T>(mut self, outcome: &Result<T, StartError>) {
        let word =
            outcome.as_ref().map_or_else(|error| Word::Failed(error.for_anyone()), |_| Word::Ready);
        let _ = self.0.send(&word, &[]).await;
    }
}

impl Knowledge {
    /// Gives each server the standing that it had, and probes those that the file has gained.
    pub async fn apply(self, registry: &Registry, config: &Config) -> Result<(), StartError> {
        // No lease is to lapse while there is no one to renew it with.
        registry.suspend().await?;
        // PostgreSQL has told this already.
        for id in self.leaving.iter().filter(|_| !registry.is_shared()) {
            let _ = registry.begin_leaving(id).await;
        }
        registry.vouch(&self.healthy, "was healthy before the upgrade");
        let mut hopeful = config.clone();
        for (name, pool) in &mut hopeful.pools {
            pool.servers
                .retain(|it| !self.unhealthy.contains(&(name.clone(), it.spec.url.clone())));
        }
        let proven = health::vet(registry, &Resolver::default(), &hopeful).await;
        registry.vouch(&proven, "passed its first probe");
        Ok(registry.resume().await?)
    }
}

//! The new process's part.

use std::{fs::File, io, net::TcpListener, os::fd::AsFd};

use lb_core::registry::Proven;

use super::line::{Estate, Line, VARIABLE, Word};
use crate::{
    admin::Leash,
    cli::serve::{error::StartError, settings::Settings},
};

/// The process that has started this one, to be replaced by it.
pub struct Predecessor(Line);

/// What the new process can use. It opens the rest for itself, as at any start.
#[derive(Default)]
pub struct Inheritance {
    pub proxy: Option<TcpListener>,
    pub admin: Option<TcpListener>,
    pub lock: Option<File>,
    pub healthy: Proven,
    pub leashes: Vec<Leash>,
}

impl Predecessor {
    pub fn find() -> Result<Option<Self>, StartError> {
        let line = |_| io::stdin().as_fd().try_clone_to_owned().and_then(Line::new).map(Self);
        std::env::var_os(VARIABLE).map(line).transpose().map_err(StartError::Handover)
    }

    pub async fn inherit(&mut self, settings: &Settings) -> Result<Inheritance, StartError> {
        self.0.send(&Word::Willing, &[]).await.map_err(StartError::Handover)?;
        let (estate, descriptors) =
            self.0.receive::<Estate>().await.map_err(StartError::Handover)?;
        let (mut descriptors, wanted) = (descriptors.into_iter(), settings.listeners);
        let database = settings.database.as_ref().and_then(|path| path.canonicalize().ok());
        let mut next_if = |is_same: bool| descriptors.next().filter(|_| is_same);
        Ok(Inheritance {
            proxy: next_if(estate.listeners.proxy == wanted.proxy).map(Into::into),
            admin: next_if(estate.listeners.admin == wanted.admin).map(Into::into),
            lock: next_if(Some(estate.database) == database).map(Into::into),
            healthy: estate.healthy,
            leashes: estate
                .stubs
                .into_iter()
                .zip(descriptors)
                .map(|(stub, pipe)| Leash { stub, pipe })
                .collect(),
        })
    }

    /// If the old process has died meanwhile, this one is needed all the more, so nothing fails here.
    pub async fn report<T>(mut self, outcome: &Result<T, StartError>) {
        let word =
            outcome.as_ref().map_or_else(|error| Word::Failed(error.to_string()), |_| Word::Ready);
        let _ = self.0.send(&word, &[]).await;
    }
}

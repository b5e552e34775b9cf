//! Why the registry rejected a change.

use crate::{
    config::{AddressDenied, MAX_POOLS, MAX_SERVERS, RouteError},
    model::{FieldError, PoolName, ServerId},
    store::StoreError,
};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegistryError {
    #[error("there is no server {0}; GET /api/servers lists them")]
    NoSuchServer(ServerId),
    #[error("there is no pool {0}; GET /api/pools lists them")]
    NoSuchPool(PoolName),
    #[error("server {0} comes from the config file or a flag; remove it there, or drain it")]
    Declared(ServerId),
    #[error("id {0} is that of another server, in the config file; choose another id")]
    IdDeclared(ServerId),
    #[error("id {0} is that of a server in another pool; choose another id")]
    IdInOtherPool(ServerId),
    #[error(transparent)]
    Barred(#[from] AddressDenied),
    #[error("pool {0} is `default` or in the config file; PUT {{}} to take its edits back")]
    PoolDeclared(PoolName),
    #[error("pool {0} still has servers; remove them first")]
    PoolInUse(PoolName),
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error(transparent)]
    Invalid(#[from] FieldError),
    #[error("the balancer holds its limit of {MAX_SERVERS} servers; remove some first")]
    TooManyServers,
    #[error("the balancer holds its limit of {MAX_POOLS} pools; join one that exists")]
    TooManyPools,
    #[error("nothing was changed, because {0}")]
    Store(StoreError),
    #[error("the change may or may not have been made, because {0}; look, or send it again")]
    Unconfirmed(StoreError),
    #[error("the balancer is shutting down; try again once it is back")]
    Stopped,
    #[error("a new process is taking over, and nothing was changed; try again")]
    Suspended,
}

impl From<StoreError> for RegistryError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unconfirmed { .. } => Self::Unconfirmed(error),
            _ => Self::Store(error),
        }
    }
}

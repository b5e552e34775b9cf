//! Deprecated names in [`crate::health`].

use crate::{
    config::Config,
    health::{Health, preflight},
    net::Resolver,
    registry::{Addresses, HealthStatus, Registry},
};

#[deprecated(note = "use `preflight`")]
pub async fn vet(registry: &Registry, resolver: &Resolver, config: &Config) -> Addresses {
    preflight(registry, resolver, config).await
}

impl Health {
    #[deprecated(note = "use `status`")]
    pub fn condition(&self) -> HealthStatus {
        self.status()
    }
}

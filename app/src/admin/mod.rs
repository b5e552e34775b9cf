//! The admin side: `/register`, the API, the dashboard and its socket.

mod access;
mod api;
mod assets;
mod input;
mod lab;
mod listeners;
mod live;
mod metrics;
mod openapi;
mod page;
mod problem;
mod process;
mod reply;
mod router;
mod server;
mod warnings;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use access::Access;
pub use access::{Role, Token, Tokens, cross_site::is_loopback};
pub use api::{stats::Stats, status::Status};
use axum::Router;
use lab::Lab;
pub use lab::{Leash, NewStub};
use lb_core::{
    config::{Config, Keyring},
    proxy::Proxy,
    registry::Registry,
};
pub use listeners::Listeners;
use live::Feed;
pub use process::{PANICS, Phase, Process, ReloadFailure, ReloadRequest, Reloaded};
pub use server::Door;

/// What the handlers share.
pub struct Admin {
    pub registry: Registry,
    pub proxy: Proxy,
    pub listeners: Listeners,
    pub access: Access,
    pub lab: Lab,
    pub process: Process,
    keyring: Mutex<Arc<Keyring>>,
    feed: Feed,
}

type Shared = axum::extract::State<Arc<Admin>>;

impl Admin {
    pub fn new(
        registry: Registry,
        proxy: Proxy,
        listeners: Listeners,
        tokens: Tokens,
        process: Process,
    ) -> Arc<Self> {
        let access = Access::new(tokens, registry.secret("sessions"), listeners.session_cookie());
        let (lab, keyring, feed) = Default::default();
        Arc::new(Self { registry, proxy, listeners, access, lab, process, keyring, feed })
    }

    /// Takes what concerns the admin side, but for the tokens.
    pub fn follow(&self, config: &Config) {
        self.lab.switch(config.stubs != Some(false));
        *lock(&self.keyring) = Arc::new(config.keyring.clone());
    }

    fn keyring(&self) -> Arc<Keyring> {
        lock(&self.keyring).clone()
    }

    /// Starts the background tasks, and returns the routes for a [`Door`].
    pub fn start(self: &Arc<Self>) -> Router {
        // Fails only if it is already set.
        let _ = any_spawner::Executor::init_tokio();
        live::start(self);
        router::router(self)
    }
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

//! SIGHUP and `steelyard reload`. Every step that can fail runs before anything is changed.

use lb_core::{health, model::EventKind, net::Resolver, registry::RegistryError};

use super::{
    access_log::Output,
    error::StartError,
    running::{Running, StartupSettings},
    settings::Settings,
};
use crate::{
    admin::{ReloadFailure, Reloaded},
    cli::variables::environment,
};

impl From<StartError> for ReloadFailure {
    fn from(error: StartError) -> Self {
        let is_transient =
            matches!(error, StartError::System(_) | StartError::Store(_) | StartError::Registry(_));
        Self { reason: error.to_string(), redacted: error.redacted(), is_transient }
    }
}

impl Running {
    pub async fn reload(&mut self) -> Result<Reloaded, ReloadFailure> {
        let outcome = self.try_reload().await;
        // Once the lab is off, the API can no longer stop its runs and stubs.
        if self.config.stubs == Some(false) {
            self.admin.lab.stop_runs().await;
            self.admin.lab.stop_own_stubs(&self.admin.registry).await;
        }
        match &outcome {
            Ok(reloaded) => _ = reloaded.warning().inspect(|warning| tracing::warn!("{warning}")),
            Err(failure) => {
                self.admin
                    .registry
                    .emit_event(EventKind::ReloadFailed { reason: failure.redacted.clone() });
                if failure.reason != failure.redacted {
                    tracing::warn!("{}", failure.reason);
                }
                // Reopen the access log even though the reload failed, so that log rotation still
                // works.
                match Output::open(&self.config.access_log) {
                    Ok(output) => self.access_log.switch_to(output),
                    Err(error) => tracing::error!("{error}"),
                }
            }
        }
        self.admin.process.record_reload(outcome.clone());
        outcome
    }

    async fn try_reload(&mut self) -> Result<Reloaded, ReloadFailure> {
        let (registry, proxy) = (&self.admin.registry, &self.admin.proxy);
        let mut settings = Settings::resolve(self.args.clone(), &environment())?;
        let (others, extra_listeners) = self.sockets.others.for_config(&settings.config)?;
        settings.reserve_addresses(self.admin.listeners, &extra_listeners)?;
        if self.admin.access.tokens().are_set() && !settings.tokens.are_set() {
            let advice = "none is left, which would open the admin side; put them back, or restart";
            return Err(StartError::setting("tokens", advice).into());
        }
        let output = Output::open(&settings.config.access_log)?;
        let passed = health::preflight(registry, &Resolver::default(), &settings.config).await;
        proxy.set_workers(settings.workers).map_err(StartError::System)?;
        if let Err(error) = registry.reload_with(&settings.config, passed).await {
            // If this fails too, the proxy keeps the new number of workers.
            let _ = proxy.set_workers(self.workers);
            return Err(match error {
                RegistryError::Store(error) => StartError::Store(error).into(),
                other => StartError::Registry(other).into(),
            });
        }
        let pending = self.started_with.changes_in(&StartupSettings::of(&settings));
        self.admin.access.set_tokens(settings.tokens);
        (self.config, self.workers) = (settings.config, settings.workers);
        self.log.reload(self.config.log);
        self.access_log.switch_to(output);
        self.admin.proxy.reload(&self.config);
        self.admin.proxy.set_listeners(extra_listeners);
        self.sockets.others = others;
        self.finish_applying();
        Ok(Reloaded { pending })
    }
}

impl StartupSettings {
    fn changes_in(&self, new: &Self) -> Vec<String> {
        let differences = [
            ("listen", self.listeners.proxy != new.listeners.proxy),
            ("admin.listen", self.listeners.admin != new.listeners.admin),
            ("database", self.database != new.database),
            ("node", self.node != new.node),
            ("pid_file", self.pid_file != new.pid_file),
        ];
        differences
            .iter()
            .filter(|(_, differs)| *differs)
            .map(|(key, _)| (*key).to_owned())
            .collect()
    }
}

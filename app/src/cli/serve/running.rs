//! The parts of a running balancer. `start` creates them, and `reload`, `handover` and `shutdown`
//! act on them.

use std::{net::TcpListener, path::PathBuf, sync::Arc};

use lb_core::{
    config::{BalancerConfig, Config, Database, Workers},
    model::NodeName,
};
use tokio::{sync::mpsc, task::JoinHandle};

use super::{
    access_log::AccessLog, logging::Log, settings::Settings, sockets::BoundSockets,
    supervisor::PidFile,
};
use crate::{
    admin::{Admin, AdminServer, Listeners, ReloadRequest},
    cli::args::ServeArgs,
};

pub struct Running {
    pub args: ServeArgs,
    pub program: PathBuf,
    pub started_with: StartupSettings,
    pub config: BalancerConfig,
    pub workers: Workers,
    pub sockets: Sockets,
    pub admin: Arc<Admin>,
    pub router: axum::Router,
    pub admin_server: AdminServer,
    pub reloads: mpsc::Receiver<ReloadRequest>,
    pub events: JoinHandle<()>,
    pub access_log: AccessLog,
    pub log: Log,
    pub pid_file: PidFile,
}

/// The settings that a reload cannot change.
pub struct StartupSettings {
    pub listeners: Listeners,
    pub database: Database,
    pub node: Option<NodeName>,
    pub pid_file: Option<PathBuf>,
}

impl StartupSettings {
    pub fn of(Settings { listeners, database, config, .. }: &Settings) -> Self {
        Self {
            listeners: *listeners,
            database: database.clone(),
            node: config.node.clone(),
            pid_file: config.pid_file.clone(),
        }
    }
}

pub struct Sockets {
    pub proxy: TcpListener,
    pub admin: TcpListener,
    pub others: BoundSockets,
}

impl Running {
    /// The steps that a start and a reload share, once the config is in force.
    pub fn finish_applying(&self) {
        self.admin.apply_config(&self.config);
        let routes = self.admin.registry.routes().routes().to_vec();
        Config { routes, ..Config::clone(&self.config) }
            .warnings()
            .for_each(|it| tracing::warn!("{it}"));
    }
}

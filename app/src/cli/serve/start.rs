//! Starting the parts, in an order that leaves nothing behind if one fails.

use std::{
    io::{self, Write},
    sync::{Arc, atomic::AtomicU64},
    time::SystemTime,
};

use lb_core::{
    config::{AccessSink, Database},
    health,
    model::NodeName,
    net::Resolver,
    proxy::{Listener, Proxy},
    registry::Registry,
    store::{NodeInfo, PostgresConnector, Store},
};
use tokio::sync::mpsc;

use super::{
    access_log::{AccessLog, Output},
    database_wait, demo,
    error::StartError,
    handover::{self, Inherited, OldProcess},
    logging::{self, Log},
    running::{Running, Sockets, StartupSettings},
    settings::Settings,
    supervisor, system,
};
use crate::{
    admin::{self, Admin, AdminServer, Listeners, Process},
    cli::{
        args::ServeArgs,
        output::{self, print_line},
        signals::Signals,
        variables::environment,
    },
};

/// While this many calls to `/api/reload` are queued, further calls are refused.
const MAX_QUEUED_RELOADS: usize = 8;

/// Returns `None` if one of `stops` comes while the node waits for PostgreSQL.
pub async fn start(
    args: ServeArgs,
    old_process: Option<&mut OldProcess>,
    stops: &mut Signals,
) -> Result<Option<Running>, StartError> {
    let mut settings = Settings::resolve(args.clone(), &environment())?;
    let (log, program) = (Log::start(settings.config.log), handover::own_program()?);
    let (output, is_upgrade) = (Output::open(&settings.config.access_log)?, old_process.is_some());
    let mut inherited = match old_process {
        Some(old) => old.inherit(&settings).await?,
        None => Inherited::default(),
    };
    let connector = match &settings.database {
        Database::Postgres(url) => Some(PostgresConnector::new(url)),
        Database::Memory | Database::File(_) => None,
    };
    let mut attempt = async || open(&mut settings, &mut inherited, connector.as_ref()).await;
    let opened = match &connector {
        // An upgrade does not wait, because the old process takes no changes until it has ended.
        Some(connector) if !is_upgrade => database_wait::retry(connector, stops, attempt).await?,
        _ => Some(attempt().await?),
    };
    let Some(Opened { sockets, listeners, extra_listeners, registry }) = opened else {
        return Ok(None);
    };
    if is_upgrade {
        inherited.health.apply(&registry, &settings.config).await?;
    }
    tokio::spawn(health::watch_servers(registry.clone(), Resolver::default()));
    let pid_file = supervisor::PidFile::write(settings.config.pid_file.clone())?;

    let proxy =
        Proxy::start(sockets.proxy.try_clone()?, settings.workers, &settings.config, &registry)?;
    proxy.set_listeners(extra_listeners);
    let unwritten = Arc::new(AtomicU64::new(0));
    let records =
        proxy.take_access_records().ok_or_else(|| io::Error::other("no access records"))?;
    let access_log = AccessLog::start(records, unwritten.clone())?;
    let (reload_requests, reloads) = mpsc::channel(MAX_QUEUED_RELOADS);
    let file = settings.file.as_ref().map(std::path::absolute).transpose()?;
    let process = Process::new(file, settings.database.canonicalize()?, unwritten, reload_requests);
    let admin = Admin::new(registry.clone(), proxy, listeners, settings.tokens.clone(), process);
    *admin.lab.inherited.lock().await = inherited.liveness_pipes;
    admin.apply_config(&settings.config);
    let router = admin::start(&admin);
    let admin_server = AdminServer::open(&sockets.admin, &admin, router.clone())?;
    if settings.demo && !is_upgrade {
        demo::start(&admin).await?;
    }
    if settings.demo {
        demo::send_traffic(&admin)?;
    }
    if is_upgrade {
        let (version, Listeners { proxy, admin }) = (env!("CARGO_PKG_VERSION"), listeners);
        tracing::info!(
            "Steelyard {version} is ready, with the proxy on {proxy} and the admin side on {admin}"
        );
    } else {
        print_banner(&settings, &admin);
    }
    access_log.switch_to(output);
    let running = Running {
        args,
        program,
        started_with: StartupSettings::of(&settings),
        config: settings.config,
        workers: settings.workers,
        sockets,
        admin,
        router,
        admin_server,
        reloads,
        events: tokio::spawn(logging::follow_events(registry)),
        access_log,
        log,
        pid_file,
    };
    running.finish_applying();
    supervisor::notify("READY=1");
    Ok(Some(running))
}

struct Opened {
    sockets: Sockets,
    listeners: Listeners,
    extra_listeners: Vec<Listener>,
    registry: Registry,
}

/// Binds the listeners and loads the registry. `connector` is given if the database is PostgreSQL.
async fn open(
    settings: &mut Settings,
    inherited: &mut Inherited,
    connector: Option<&PostgresConnector>,
) -> Result<Opened, StartError> {
    // Bind before opening the database, so that a failure here leaves no file behind.
    let (others, extra_listeners) =
        std::mem::take(&mut inherited.others).for_config(&settings.config)?;
    let sockets = Sockets {
        others,
        proxy: inherited
            .proxy
            .take()
            .map_or_else(|| system::listen(settings.listeners.proxy, "--listen"), Ok)?,
        admin: inherited
            .admin
            .take()
            .map_or_else(|| system::listen(settings.listeners.admin, "--admin"), Ok)?,
    };
    let listeners =
        Listeners { proxy: sockets.proxy.local_addr()?, admin: sockets.admin.local_addr()? };
    settings.reserve_addresses(listeners, &extra_listeners)?;

    let store = match (connector, &settings.database) {
        (Some(connector), _) => Store::join_with(connector, node_info(settings, listeners)).await?,
        (None, Database::File(path)) => Store::take_over(path, inherited.lock.take()).await?,
        (None, _) => Store::in_memory().await?,
    };
    let registry = Registry::start_with(store, &settings.config).await?;
    Ok(Opened { sockets, listeners, extra_listeners, registry })
}

fn node_info(settings: &Settings, listeners: Listeners) -> NodeInfo {
    let machine = rustix::system::uname();
    let default = NodeName::derive(&machine.nodename().to_string_lossy(), listeners.admin.port());
    NodeInfo {
        name: settings.config.node.clone().unwrap_or(default),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        listen: listeners.proxy.to_string(),
        admin: listeners.admin.to_string(),
        started_at: SystemTime::now().into(),
    }
}

fn print_banner(settings: &Settings, admin: &Admin) {
    let listeners = admin.listeners;
    let others: String =
        admin.proxy.listeners().iter().map(|it| format!("\n{}", output::listener(it))).collect();
    let reach = |everywhere: bool| if everywhere { "  (and on every other address)" } else { "" };
    let database = match &settings.database {
        Database::Memory => "in memory, gone at exit".to_owned(),
        Database::File(path) => path.display().to_string(),
        Database::Postgres(url) => {
            format!("{url}\n  Node       {}", node_info(settings, listeners).name)
        }
    };
    let access = if settings.tokens.are_set() { "by token" } else { "any program on this machine" };
    let text = format!(
        "Steelyard {} is running. Ctrl-C stops it.\n  Proxy      {}{}\n  Dashboard  {}{}\n  Access     {access}\n  Database   {database}{others}",
        env!("CARGO_PKG_VERSION"),
        listeners.proxy_url(),
        reach(listeners.proxy.ip().is_unspecified()),
        listeners.dashboard_url(settings.config.admin.tls.is_some()),
        reach(listeners.admin.ip().is_unspecified()),
    );
    if settings.config.access_log.sink == AccessSink::StandardOutput {
        let _ = writeln!(io::stderr(), "{text}");
    } else {
        print_line(text);
    }
}

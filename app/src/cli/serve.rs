//! `steelyard serve`: start the parts, wait for a signal, stop them in order.

use std::time::Duration;

use lb_core::{
    config::Config, health, net::Resolver, proxy::Proxy, registry::Registry, store::Store,
};
use tokio::time::sleep;

use super::{
    demo,
    error::StartError,
    logging, say,
    settings::{Settings, check_addresses},
    system::{self, StopSignals},
};
use crate::admin::{Admin, Listeners};

/// How long requests in flight have to finish after a signal.
const GRACE: Duration = Duration::from_secs(30);

pub fn run(settings: Settings) -> Result<(), StartError> {
    logging::start();
    system::raise_descriptor_limit();
    // For all but proxied traffic, which has the workers' own runtimes.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(settings));
    runtime.shutdown_background();
    outcome
}

async fn serve(settings: Settings) -> Result<(), StartError> {
    let mut signals = StopSignals::catch()?;
    check_addresses(Listeners { proxy: settings.listen, admin: settings.admin }, &settings.config)?;
    // Before the database, so that a start which fails here leaves no file behind.
    let proxy_listener = system::listen(settings.listen, "--listen")?;
    let admin_listener = system::listen(settings.admin, "--admin")?;
    let listeners =
        Listeners { proxy: proxy_listener.local_addr()?, admin: admin_listener.local_addr()? };

    let store = match &settings.database {
        Some(path) => Store::open(path).await?,
        None => Store::in_memory().await?,
    };
    let registry = Registry::start(store, &settings.config).await?;
    tokio::spawn(health::watch_servers(registry.clone(), Resolver::default()));
    let proxy =
        Proxy::start(proxy_listener.into_std()?, settings.workers, &settings.config, &registry)?;
    let admin = Admin::new(
        registry.clone(),
        proxy.clone(),
        listeners,
        settings.token.clone(),
        settings.config.stubs != Some(false),
    );
    tokio::spawn(admin.clone().serve(admin_listener));
    if settings.demo {
        demo::start(&admin).await?;
    }
    announce(&settings, listeners);
    let in_force = Config { routes: registry.routes().routes().to_vec(), ..settings.config };
    in_force.warnings().for_each(|warning| tracing::warn!("{warning}"));
    logging::follow_events(registry.clone())?;

    signals.next().await;
    admin.begin_stopping();
    admin.lab.stop_runs().await;
    tokio::select! {
        () = proxy.stop() => {}
        () = say_why_it_lingers() => {}
        () = signals.next() => {}
    }
    admin.end_own_stubs().await;
    registry.stop().await;
    Ok(())
}

/// Ends when the time is up.
async fn say_why_it_lingers() {
    let quietly = Duration::from_millis(500);
    sleep(quietly).await;
    tracing::info!("waiting up to {GRACE:?} for requests in flight; a second signal ends them now");
    sleep(GRACE - quietly).await;
    tracing::warn!("requests were still in flight after {GRACE:?}, and are cut off");
}

fn announce(settings: &Settings, listeners: Listeners) {
    let reach = |everywhere: bool| if everywhere { "  (and on every other address)" } else { "" };
    let database = match &settings.database {
        Some(path) => path.display().to_string(),
        None => "in memory, gone at exit".to_owned(),
    };
    say(format_args!(
        "Steelyard {} is running. Ctrl-C stops it.\n  Proxy      {}{}\n  Dashboard  {}{}\n  Database   {database}",
        env!("CARGO_PKG_VERSION"),
        listeners.proxy_url(),
        reach(listeners.proxy.ip().is_unspecified()),
        listeners.admin_url(),
        reach(listeners.admin.ip().is_unspecified()),
    ));
}

//! `steelyard check`: validates a config file as `serve` would, without starting.

use std::path::Path;

use lb_core::config::{AccessSink, BalancerConfig};

use super::{error::StartError, settings};
use crate::{
    admin::Listeners,
    cli::{
        output::{print_error, print_line},
        variables::environment,
    },
};

pub fn check(file: &Path) -> Result<(), StartError> {
    let mut config = BalancerConfig::load(file)?;
    let listeners = Listeners {
        proxy: settings::proxy_address(config.listen, false),
        admin: settings::admin_address(config.admin.listen),
    };
    settings::reserve(listeners, &[], &mut config)?;
    config.warnings().for_each(|warning| print_error("warning", warning));
    // These are only warnings, because a file is often checked on another machine than it is used
    // on.
    if let Err(error) = settings::tokens(&config, &environment()) {
        print_error("warning", error);
    }
    if let AccessSink::File(path) = &config.access_log.sink
        && !std::path::absolute(path)?.parent().is_some_and(Path::is_dir)
    {
        print_error(
            "warning",
            format!("access_log: the folder of {} does not exist", path.display()),
        );
    }
    print_line(format_args!(
        "{} is valid (pools: {}, servers: {}, routes: {})",
        file.display(),
        config.pools.len(),
        config.servers().count(),
        config.routes.len()
    ));
    Ok(())
}

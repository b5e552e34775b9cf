//! `steelyard check`: all that a start would refuse in a file, without starting.

use std::path::Path;

use lb_core::config::{AccessSink, Config};

use super::{error::StartError, settings};
use crate::{
    admin::Listeners,
    cli::{
        output::{complain, say},
        variables::environment,
    },
};

pub fn check(file: &Path) -> Result<(), StartError> {
    let mut config = Config::load(file)?;
    let listeners = Listeners {
        proxy: settings::proxy_address(config.listen, false),
        admin: settings::admin_address(config.admin.listen),
    };
    settings::reserve(listeners, &[], &mut config)?;
    config.warnings().for_each(|warning| complain("warning", warning));
    // Only warnings, since a file is often checked away from where it is used.
    if let Err(error) = settings::tokens(&config, &environment()) {
        complain("warning", error);
    }
    if let AccessSink::File(path) = &config.access_log.sink
        && !std::path::absolute(path)?.parent().is_some_and(Path::is_dir)
    {
        complain("warning", format!("access_log: the folder of {} does not exist", path.display()));
    }
    say(format_args!(
        "{} is valid (pools: {}, servers: {}, routes: {})",
        file.display(),
        config.pools.len(),
        config.servers().count(),
        config.routes.len()
    ));
    Ok(())
}

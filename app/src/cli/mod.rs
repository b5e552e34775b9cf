//! The `steelyard` command.

mod args;
mod demo;
mod error;
mod logging;
mod serve;
mod settings;
mod system;

use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use args::{Cli, Command};
use clap::{Parser, error::ErrorKind};
use error::StartError;
use lb_core::config::Config;
use settings::Settings;

use crate::admin::Listeners;

/// Every failure is one line on standard error.
pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if is_help(&error) => error.exit(),
        Err(error) => return fail(args::one_line(&error), 2),
    };
    let outcome = match cli.command {
        Command::Serve(args) => {
            let variable = |name: &str| std::env::var_os(name);
            Settings::resolve(args, variable).and_then(serve::run)
        }
        Command::Check { file } => check(&file),
    };
    outcome.map_or_else(|error| fail(error, 1), |()| ExitCode::SUCCESS)
}

fn is_help(error: &clap::Error) -> bool {
    !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
}

fn fail(error: impl Display, code: u8) -> ExitCode {
    let _ = writeln!(io::stderr(), "error: {}", error.to_string().replace(char::is_control, " "));
    ExitCode::from(code)
}

/// Unlike `println!`, does not panic when no one reads the output.
fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

fn check(file: &Path) -> Result<(), StartError> {
    let config = Config::load(file)?;
    settings::database_file(config.database.as_deref())?;
    let listeners = Listeners {
        proxy: settings::proxy_address(config.listen, false),
        admin: settings::admin_address(config.admin),
    };
    settings::check_addresses(listeners, &config)?;
    for warning in config.warnings() {
        let _ = writeln!(io::stderr(), "warning: {warning}");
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

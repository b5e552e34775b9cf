//! The `steelyard` command.

mod api;
mod archive;
mod args;
mod backup;
mod failure;
mod join;
mod output;
mod serve;
mod servers;
mod signals;
mod source;
mod status;
mod variables;
mod watch;

use std::{io, process::ExitCode};

use args::{Cli, Command};
use clap::{CommandFactory, Parser, error::ErrorKind};
use failure::Failure;
use output::{print_error, print_line};

/// Every failure is one line on standard error.
pub fn main() -> ExitCode {
    let (failure, code) = match Cli::try_parse().map(|cli| run(cli.command)) {
        Ok(Ok(code)) => return code,
        Ok(Err(failure)) => (failure.to_string(), 1),
        Err(error) if is_help(&error) => error.exit(),
        Err(error) => (args::one_line(&error), 2),
    };
    print_error("error", failure);
    ExitCode::from(code)
}

fn is_help(error: &clap::Error) -> bool {
    !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
}

fn run(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Serve(args) => serve::run(args)?,
        Command::Check { file } => serve::check(&file)?,
        Command::Status(to) => block_on(status::show(to))??,
        Command::Servers(args) => block_on(servers::run(args))??,
        Command::Watch(to) => block_on(watch::run(to))??,
        Command::Reload(to) => block_on(status::reload(to))??,
        Command::Backup(args) => block_on(backup::run(args))??,
        Command::Export(args) => block_on(archive::export(args))??,
        Command::Import(args) => block_on(archive::import(args))??,
        Command::Join(args) => return block_on(join::run(args))?,
        Command::Tether { command } => return Ok(join::tether(&command)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            let shown = Cli::command();
            let commands = shown.get_subcommands().filter(|command| !command.is_hide_set());
            let mut shown = clap::Command::new("steelyard")
                .version(env!("CARGO_PKG_VERSION"))
                .subcommands(commands);
            clap_complete::generate(shell, &mut shown, "steelyard", &mut script);
            print_line(String::from_utf8_lossy(&script));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}

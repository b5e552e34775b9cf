//! The command line.

use std::{ffi::OsString, path::PathBuf};

use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;
use lb_core::{
    config::{AccessFormat, AccessSink, ListenAddr, LogFormat, LogLevel, Workers},
    model::{NodeName, ServerUrl, StrategyName},
};

use super::{
    api::ClientArgs,
    archive::{ExportArgs, ImportArgs},
    backup::BackupArgs,
    join::JoinArgs,
    servers::ServersArgs,
    variables::ValueList,
};

/// An HTTP load balancer that servers join by themselves.
#[derive(Parser)]
#[command(name = "steelyard", version, after_help = "To look around: steelyard serve --demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the balancer
    #[command(after_help = "\
Each flag has a variable, such as STEELYARD_LISTEN for --listen. A flag beats its variable, which
beats the file.

Tokens come from STEELYARD_ADMIN_TOKEN, STEELYARD_READ_TOKEN and STEELYARD_REGISTER_TOKEN, or from
the files that the same names with _FILE point to.

SIGHUP reloads, SIGUSR2 hands over to the binary now on disk, and SIGTERM drains and stops.")]
    Serve(ServeArgs),
    /// Validate a config file
    Check { file: PathBuf },
    /// Show how a running balancer is doing
    Status(ClientArgs),
    /// List, add, weigh, drain, enable or remove servers
    Servers(ServersArgs),
    /// Print events as they happen
    Watch(ClientArgs),
    /// Make a running balancer apply its config file
    Reload(ClientArgs),
    /// Run a server, keep it registered, and drain it before it stops
    #[command(after_help = "Example: steelyard join --port 3000 -- node server.js")]
    Join(JoinArgs),
    /// Copy an SQLite database, also while the balancer runs
    Backup(BackupArgs),
    /// Write all that a database holds as JSON, also while balancers use it
    #[command(
        after_help = "Example: steelyard export | steelyard import --database postgres://db/lb"
    )]
    Export(ExportArgs),
    /// Fill a database, SQLite or PostgreSQL, from an export
    Import(ImportArgs),
    /// Print a script that completes these commands in a shell
    Completions { shell: Shell },
    /// Become a command that ends with its parent
    #[command(hide = true)]
    Tether {
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
}

#[derive(Args, Clone, Default)]
pub struct ServeArgs {
    /// Where proxied traffic comes in [default: 0.0.0.0:8080]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<ListenAddr>,
    /// Where the dashboard, the API and /register are [default: 127.0.0.1:8900]
    #[arg(long, value_name = "ADDR")]
    pub admin: Option<ListenAddr>,
    /// Where registrations and edits are kept: an SQLite file, or a postgres:// URL that several
    /// nodes share [default: steelyard.db]
    #[arg(long, value_name = "PATH_OR_URL")]
    pub database: Option<PathBuf>,
    /// This node's name among those that share the database [default: HOSTNAME:ADMIN_PORT]
    #[arg(long, value_name = "NAME")]
    pub node: Option<NodeName>,
    /// A YAML file of pools, health checks and routes
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A static server of pool `default`; repeat it for more
    #[arg(long, value_name = "URL")]
    pub backend: Vec<ValueList<ServerUrl>>,
    /// The strategy of pool `default`, such as least-connections, latency or ip-hash
    /// [default: smooth-weighted-round-robin]
    #[arg(long, value_name = "NAME")]
    pub strategy: Option<StrategyName>,
    /// Proxy threads [default: one for each available CPU]
    #[arg(long, value_name = "N")]
    #[arg(allow_negative_numbers = true)]
    pub workers: Option<Workers>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<LogLevel>,
    /// Log every request to this file, or to `stdout`
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<AccessSink>,
    /// json, combined or csv [default: json, or csv for a .csv file]
    #[arg(long, value_name = "FORMAT")]
    pub access_log_format: Option<AccessFormat>,
    /// Keep the id of the process in charge in this file, across upgrades
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Start with three stubs and gentle traffic, on loopback, with a throwaway database
    #[arg(long)]
    pub demo: bool,
}

/// Formats clap's error and tips as one line, without the usage text.
pub fn one_line(error: &clap::Error) -> String {
    let rendered = error.render().to_string();
    let is_content = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
    let parts: Vec<_> = (rendered.trim_start_matches("error: ").split("\n\n"))
        .take_while(is_content)
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    format!("{} (see --help)", parts.join("; "))
}

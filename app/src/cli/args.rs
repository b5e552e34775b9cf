//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use lb_core::{
    config::{ListenAddr, Workers},
    model::{ServerUrl, StrategyName},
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
beats the file. STEELYARD_ADMIN_TOKEN sets the token that the admin address asks for.")]
    Serve(ServeArgs),
    /// Validate a config file
    Check { file: PathBuf },
}

#[derive(Args, Default)]
pub struct ServeArgs {
    /// Where proxied traffic comes in [default: 0.0.0.0:8080]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<ListenAddr>,
    /// Where the dashboard, the API and /register are [default: 127.0.0.1:8900]
    #[arg(long, value_name = "ADDR")]
    pub admin: Option<ListenAddr>,
    /// The SQLite file that holds registrations and edits [default: steelyard.db]
    #[arg(long, value_name = "PATH_OR_URL")]
    pub database: Option<PathBuf>,
    /// A YAML file of pools, health checks and routes
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A static server of pool `default`; repeat it for more
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub backend: Vec<ServerUrl>,
    /// The strategy of pool `default`, such as least-connections, latency or ip-hash
    /// [default: smooth-weighted-round-robin]
    #[arg(long, value_name = "NAME")]
    pub strategy: Option<StrategyName>,
    /// Proxy threads [default: one for each available CPU]
    #[arg(long, value_name = "N")]
    pub workers: Option<Workers>,
    /// Start with three stubs and gentle traffic, on loopback, with a throwaway database
    #[arg(long)]
    pub demo: bool,
}

/// clap's cause and tips, without its usage text.
pub fn one_line(error: &clap::Error) -> String {
    let rendered = error.render().to_string();
    let is_content = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
    let parts: Vec<_> = (rendered.trim_start_matches("error: ").split("\n\n"))
        .take_while(is_content)
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    format!("{} (see --help)", parts.join("; "))
}

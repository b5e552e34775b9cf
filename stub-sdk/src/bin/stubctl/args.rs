//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use stub_sdk::{
    AdminUrl, Amount, Body, Change, Delay, Distribution, Fault, Health, Load, LoadPath, MAX_STUBS,
    Percent, Port, Status, StubId,
};

/// Spawn and steer stub servers, to rehearse failures behind a Steelyard balancer.
#[derive(Parser)]
#[command(
    name = "stubctl",
    version,
    after_help = "A balancer's token is read from STEELYARD_ADMIN_TOKEN or STEELYARD_ADMIN_TOKEN_FILE."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// The balancer's admin address
    #[arg(long, global = true, value_name = "URL", env = "STEELYARD_ADMIN")]
    #[arg(default_value = "http://127.0.0.1:8900")]
    pub admin: AdminUrl,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start stubs that outlive this command, and register them
    Spawn(SpawnArgs),
    /// End stubs as a crash would, and leave the balancer to find out
    Kill(KillArgs),
    /// Show the running stubs
    #[command(alias = "ls")]
    List,
    /// Change how a stub answers
    Set {
        id: StubId,
        #[command(flatten)]
        change: ChangeArgs,
    },
    /// Show what a stub was asked and what it answered
    Logs {
        id: StubId,
        /// Keep printing lines as they come
        #[arg(short, long)]
        follow: bool,
    },
    /// Send traffic at a steady rate, and show where it went
    Load(LoadArgs),
    /// Run a scripted rehearsal, and fail if an expectation is missed
    Drill {
        /// A YAML file, or a shipped drill. With none, the shipped ones are listed
        #[arg(value_name = "FILE|NAME")]
        drill: Option<PathBuf>,
        /// Print a shipped drill's YAML, to start your own from
        #[arg(long, requires = "drill")]
        print: bool,
    },
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct SpawnArgs {
    /// How many stubs to start
    #[arg(short = 'n', long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_STUBS as i64))]
    pub count: u16,
    /// The stub's id; several get ID-1, ID-2… [default: the first free stub-N]
    #[arg(long)]
    pub id: Option<StubId>,
    /// The stub's port; several count up from it [default: any free port]
    #[arg(long)]
    #[arg(allow_negative_numbers = true)]
    pub port: Option<Port>,
    /// The pool to join [default: default]
    #[arg(long, value_name = "NAME", conflicts_with = "no_register")]
    pub pool: Option<String>,
    /// Its weight in that pool [default: 1]
    #[arg(long, conflicts_with = "no_register", allow_negative_numbers = true)]
    pub weight: Option<String>,
    /// Do not register with a balancer
    #[arg(long)]
    pub no_register: bool,
    /// Join a pool that holds real servers, without asking
    #[arg(short, long)]
    pub yes: bool,
}

#[derive(Args)]
pub struct KillArgs {
    #[arg(value_name = "ID", required_unless_present = "all", conflicts_with = "all")]
    pub ids: Vec<StubId>,
    /// End every stub
    #[arg(long)]
    pub all: bool,
    /// Remove them from their balancer first
    #[arg(long)]
    pub deregister: bool,
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub struct ChangeArgs {
    /// The status of its replies
    #[arg(long, value_name = "CODE")]
    status: Option<Status>,
    /// The body of its replies
    #[arg(long, value_name = "TEXT")]
    body: Option<Body>,
    /// How long it waits before each reply, such as 200ms
    #[arg(long, value_name = "TIME")]
    delay: Option<Delay>,
    /// Each reply also waits for a random time up to this
    #[arg(long, value_name = "TIME")]
    jitter: Option<Delay>,
    /// The part of its replies that are 500, such as 10%
    #[arg(long, value_name = "PERCENT")]
    #[arg(allow_negative_numbers = true)]
    errors: Option<Percent>,
    /// Never answer, reset the connection, or cut the body off half way
    #[arg(long, value_name = "none|hang|reset|cut")]
    fault: Option<Fault>,
    /// Its answer to probes, which the other settings do not touch
    #[arg(long, value_name = "pass|fail|hang")]
    health: Option<Health>,
    /// Undo every earlier change
    #[arg(long)]
    normal: bool,
}

impl From<ChangeArgs> for Change {
    fn from(args: ChangeArgs) -> Self {
        let mut change = if args.normal { Self::normal() } else { Self::new() };
        (change.status, change.body, change.errors) = (args.status, args.body, args.errors);
        (change.delay, change.jitter) = (args.delay, args.jitter);
        (change.fault, change.health) = (args.fault, args.health);
        change
    }
}

#[derive(Args)]
pub struct LoadArgs {
    /// Where to send it [default: the listener of the balancer at --admin]
    pub url: Option<String>,
    /// Requests a second
    #[arg(short, long, value_name = "N", default_value_t = Load::default().rate)]
    #[arg(allow_negative_numbers = true)]
    rate: Amount<50_000>,
    /// For how long, up to 10m
    #[arg(short, long, value_name = "TIME", default_value_t = Load::default().duration)]
    duration: Delay,
    /// How many different keys there are
    #[arg(long, value_name = "N", default_value_t = Load::default().keys)]
    #[arg(allow_negative_numbers = true)]
    keys: Amount<1_000_000>,
    /// How the requests are spread over the keys
    #[arg(long, value_name = "uniform|zipf", default_value_t)]
    distribution: Distribution,
    /// The path and query. {key} stands for the key, which is also sent as X-Hash-Key
    #[arg(long, default_value_t = Load::default().path)]
    path: LoadPath,
    /// The Host header, for routes that go by it
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
}

impl From<LoadArgs> for Load {
    fn from(LoadArgs { rate, duration, keys, distribution, path, host, .. }: LoadArgs) -> Self {
        Self { rate, duration, keys, distribution, path, host }
    }
}

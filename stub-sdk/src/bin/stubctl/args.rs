//! The command line.

use std::num::NonZeroU16;

use clap::{Args, Parser, Subcommand};
use stub_sdk::{AdminUrl, Body, Change, Delay, Health, MAX_STUBS, Status, StubId};

/// Spawn and steer stub servers, to rehearse failures behind a Steelyard balancer.
#[derive(Parser)]
#[command(version, after_help = "A balancer's token is read from STEELYARD_ADMIN_TOKEN.")]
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
    pub port: Option<NonZeroU16>,
    /// The pool to join [default: default]
    #[arg(long, value_name = "NAME", conflicts_with = "no_register")]
    pub pool: Option<String>,
    /// Its weight in that pool [default: 1]
    #[arg(long, conflicts_with = "no_register", allow_negative_numbers = true)]
    pub weight: Option<String>,
    /// Do not register with a balancer
    #[arg(long)]
    pub no_register: bool,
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
    /// Its answer to probes, which the other settings do not touch
    #[arg(long, value_name = "pass|fail")]
    health: Option<Health>,
    /// Undo every earlier change
    #[arg(long)]
    normal: bool,
}

impl From<ChangeArgs> for Change {
    fn from(ChangeArgs { status, body, delay, health, normal }: ChangeArgs) -> Self {
        Self { normal, status, body, delay, health }
    }
}

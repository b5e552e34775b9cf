//! `stubctl`: stubs from the command line.

mod args;
mod output;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use args::{Cli, Command, KillArgs, SpawnArgs};
use clap::Parser;
use output::Output;
use stub_sdk::{Balancer, Error, Join, Lifetime, Spawn, StubId, Stubs};

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Stub(#[from] Error),
    #[error("{0}; --no-register starts a stub without one")]
    NoBalancer(Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{}", .0.join("\nerror: "))]
    Several(Vec<String>),
}

fn main() -> ExitCode {
    stub_sdk::run_if_stub();
    let cli = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Failure::from).and_then(|runtime| runtime.block_on(run(cli))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(io::stderr(), "error: {failure}");
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: Cli) -> Result<(), Failure> {
    let stubs = Stubs::open()?;
    let output = Output { json: cli.json };
    let token = std::env::var("STEELYARD_ADMIN_TOKEN").ok().map(|token| token.trim().to_owned());
    let balancer = Balancer { admin: cli.admin, token: token.filter(|token| !token.is_empty()) };
    match cli.command {
        Command::Spawn(args) => spawn(&stubs, args, balancer, output).await?,
        Command::Kill(args) => kill(&stubs, args, &balancer, output).await?,
        Command::List => output.stubs(&stubs.list().await?)?,
        Command::Set { id, change } => output.stub(&stubs.set(&id, change.into()).await?)?,
        Command::Logs { id, follow } => {
            let mut logs = stubs.logs(&id, follow).await?;
            while let Some(line) = logs.next().await? {
                output.log_line(&line)?;
            }
        }
    }
    Ok(())
}

/// If one stub fails, those already started stay, and are printed before the error.
async fn spawn(
    stubs: &Stubs,
    args: SpawnArgs,
    balancer: Balancer,
    output: Output,
) -> Result<(), Failure> {
    let plans = plan(args, balancer)?;
    let mut started = Vec::new();
    let mut outcome = Ok(());
    for plan in plans {
        match stubs.spawn(plan).await {
            Ok(stub) => started.push(stub.info().clone()),
            Err(error) => {
                let is_away = matches!(error, Error::BalancerAway { .. });
                outcome = Err(if is_away { Failure::NoBalancer(error) } else { error.into() });
                break;
            }
        }
    }
    if !started.is_empty() {
        output.stubs(&started)?;
    }
    outcome
}

fn plan(args: SpawnArgs, balancer: Balancer) -> Result<Vec<Spawn>, Error> {
    let SpawnArgs { count, id, port, pool, weight, no_register } = args;
    let join = (!no_register).then_some(Join { balancer, pool, weight });
    let nth = |n: u16| {
        let id = match &id {
            Some(id) if count > 1 => Some(format!("{id}-{}", n + 1).parse()?),
            id => id.clone(),
        };
        let too_high = || Error::Invalid("the ports would pass 65535; start lower".to_owned());
        let port = port.map(|port| port.get().checked_add(n).ok_or_else(too_high)).transpose()?;
        let lifetime = Lifetime::Detached;
        Ok(Spawn { id, port, join: join.clone(), lifetime, ..Spawn::with_this_program() })
    };
    (0..count).map(nth).collect()
}

/// Goes on past a stub that fails, and reports them all.
async fn kill(
    stubs: &Stubs,
    args: KillArgs,
    balancer: &Balancer,
    output: Output,
) -> Result<(), Failure> {
    let ids = if args.all { stubs.ids().await? } else { args.ids };
    let (mut killed, mut errors) = (Vec::new(), Vec::new());
    for id in ids {
        match kill_one(stubs, &id, args.deregister.then_some(balancer)).await {
            Ok(()) => killed.push(id),
            Err(error @ (Error::BalancerAway { .. } | Error::BalancerRefused { .. })) => {
                errors.push(format!("{id} still runs (leave out --deregister to end it): {error}"));
            }
            Err(error) => errors.push(error.to_string()),
        }
    }
    output.killed(&killed)?;
    if errors.is_empty() { Ok(()) } else { Err(Failure::Several(errors)) }
}

async fn kill_one(stubs: &Stubs, id: &StubId, leave: Option<&Balancer>) -> Result<(), Error> {
    if let Some(balancer) = leave {
        let stub = stubs.info(id).await?;
        // The balancer that it joined, which need not be the one at `--admin`.
        let admin = stub.admin.clone().unwrap_or_else(|| balancer.admin.clone());
        Balancer { admin, ..balancer.clone() }.deregister(&stub).await?;
    }
    stubs.kill(id).await
}

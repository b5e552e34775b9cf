//! `stubctl`: stubs from the command line.

mod args;
mod output;
mod runs;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use args::{Cli, Command, KillArgs, SpawnArgs};
use clap::{CommandFactory, Parser};
use output::Output;
use stub_sdk::{Balancer, Error, Stub, StubBuilder, StubId, StubInfo, Stubs};

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Stub(#[from] Error),
    #[error("{0}; --no-register starts a stub without one")]
    NoBalancer(Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}; choose another --pool, or add --yes")]
    NoConsent(Error),
    #[error("{0}")]
    Message(String),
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
    let output = Output { json: cli.json };
    let balancer = Balancer::at(&cli.admin.to_string())?;
    match cli.command {
        Command::Spawn(args) => spawn(args, &balancer, output).await?,
        Command::Kill(args) => kill(&Stubs::open()?, args, &balancer, output).await?,
        Command::Load(args) => runs::load(args, &balancer, output).await?,
        Command::Drill { drill, print } => {
            runs::drill(drill.as_deref(), print, &balancer, output).await?
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "stubctl", &mut script);
            io::stdout().write_all(&script)?;
        }
        Command::List => output.stubs(&Stubs::open()?.list().await?)?,
        Command::Set { id, change } => {
            output.stub(&Stubs::open()?.set(&id, change.into()).await?)?
        }
        Command::Logs { id, follow } => {
            let mut logs = Stubs::open()?.logs(&id, follow).await?;
            while let Some(line) = logs.next().await? {
                output.log_line(&line)?;
            }
        }
    }
    Ok(())
}

/// If a stub fails to start, the stubs already started keep running, and are printed before the
/// error.
async fn spawn(args: SpawnArgs, balancer: &Balancer, output: Output) -> Result<(), Failure> {
    let (mut started, mut has_consent) = (Vec::new(), args.yes);
    let mut outcome = Ok(());
    for builder in builders(args, balancer)? {
        match spawn_one(builder, &mut has_consent).await {
            Ok(stub) => started.push(stub),
            Err(failure) => {
                outcome = Err(failure);
                break;
            }
        }
    }
    if !started.is_empty() {
        output.stubs(&started)?;
    }
    outcome
}

async fn spawn_one(builder: StubBuilder, has_consent: &mut bool) -> Result<StubInfo, Failure> {
    loop {
        match builder.clone().beside_real_servers(*has_consent).spawn().await {
            Ok(stub) => return Ok(stub.info().clone()),
            Err(error @ Error::RealServers { .. }) if ask_consent(&error)? => *has_consent = true,
            Err(error @ Error::RealServers { .. }) => return Err(Failure::NoConsent(error)),
            Err(error @ Error::BalancerAway { .. }) => return Err(Failure::NoBalancer(error)),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Asks the user to accept `risk`. Without a terminal, the answer is no.
fn ask_consent(risk: &Error) -> io::Result<bool> {
    let mut answer = String::new();
    if io::stdin().is_terminal() && io::stderr().is_terminal() {
        write!(io::stderr(), "warning: {risk}. Join it all the same? [y/N] ")?;
        io::stdin().read_line(&mut answer)?;
    }
    Ok(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"))
}

fn builders(args: SpawnArgs, balancer: &Balancer) -> Result<Vec<StubBuilder>, Error> {
    let SpawnArgs { count, id, port, pool, weight, no_register, .. } = args;
    let mut all = Stub::builder().this_program().detached();
    if !no_register {
        all = all
            .join(balancer)
            .pool(pool.as_deref().unwrap_or("default"))
            .weight(weight.as_deref().unwrap_or("1"));
    }
    let nth = |n: u16| {
        let too_high = || Error::Invalid("the ports would pass 65535; start lower".to_owned());
        let port = port.map_or(Ok(0), |port| port.get().checked_add(n).ok_or_else(too_high))?;
        let stub = all.clone().port(port);
        Ok(match &id {
            Some(id) if count > 1 => stub.id(format!("{id}-{}", n + 1).parse::<StubId>()?),
            Some(id) => stub.id(id),
            None => stub,
        })
    };
    (0..count).map(nth).collect()
}

/// Continues after a stub that cannot be killed, and reports every failure at the end.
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
    if errors.is_empty() { Ok(()) } else { Err(Failure::Message(errors.join("\nerror: "))) }
}

async fn kill_one(
    stubs: &Stubs,
    id: &StubId,
    deregister_from: Option<&Balancer>,
) -> Result<(), Error> {
    if let Some(balancer) = deregister_from {
        let stub = stubs.info(id).await?;
        // The stub may have joined a different balancer from the one at `--admin`.
        let admin = stub.admin.clone().unwrap_or_else(|| balancer.admin.clone());
        Balancer { admin, ..balancer.clone() }.deregister(&stub).await?;
    }
    stubs.kill(id).await
}

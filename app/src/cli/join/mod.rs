//! `steelyard join`: self-registration for any program.

mod child;
mod lease;

use std::{
    ffi::OsString,
    net::Ipv4Addr,
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
    time::Duration,
};

use child::Child;
pub use child::tether;
use clap::Args;
use lb_core::{
    config::from_fields,
    model::{ConfigDuration, Port, RegistrationInput, Scheme},
};
use lease::Lease;
use rustix::process::Signal;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{
    api::{ApiError, Connection},
    failure::Failure,
    output::print_error,
    servers::ServerOptions,
    signals::Signals,
};
use crate::admin::Role;

/// Limits how long a stop can be delayed. A stop waits for a renewal in progress, because the
/// renewal could otherwise arrive after the deregistration.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Once the command has ended, the balancer has this long to see its connections close.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_SIGNALS: [Signal; 2] = [Signal::TERM, Signal::INT];
const FORWARDED_SIGNALS: [Signal; 4] = [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2];

#[derive(Args)]
pub struct JoinArgs {
    /// The port that the command listens on. It is also given to it as $PORT
    #[arg(long, short)]
    #[arg(allow_negative_numbers = true)]
    port: Port,
    /// Where the balancer reaches it [default: the address that it sees this call come from]
    #[arg(long)]
    host: Option<String>,
    /// What it speaks: http, https, tcp or udp [default: http]
    #[arg(long)]
    scheme: Option<Scheme>,
    #[command(flatten)]
    options: ServerOptions,
    /// How long the registration lasts if it is not renewed
    #[arg(long, value_name = "TIME", default_value = "15s")]
    ttl: ConfigDuration,
    /// How long requests in flight have to finish, after SIGTERM or Ctrl-C
    #[arg(long, value_name = "TIME", default_value = "30s")]
    drain_timeout: ConfigDuration,
    /// How long the command then has to end, before it is killed
    #[arg(long, value_name = "TIME", default_value = "10s")]
    stop_timeout: ConfigDuration,
    /// The server to run, and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    connection: Connection,
}

enum ExitReason {
    Exited(ExitStatus),
    Signalled,
    Refused(ApiError),
}

/// Runs until the command exits, and returns the command's exit status.
pub async fn run(args: JoinArgs) -> Result<ExitCode, Failure> {
    let api = args.connection.acting_as(Role::Registrar).with_timeout(CALL_TIMEOUT);
    api.token()?;
    let mut body = args.options.into_body();
    (body["host"], body["port"], body["ttl"]) =
        (json!(args.host), json!(args.port.get()), json!(args.ttl));
    body["scheme"] = json!(args.scheme);
    // Validate here, because the balancer may be down now, and a later refusal does not stop the
    // command.
    let fields = body.as_object().cloned().unwrap_or_default();
    from_fields::<RegistrationInput>(fields)?.resolve(Ipv4Addr::LOCALHOST.into())?;
    let mut lease = Lease::new(api, body, args.ttl.get());
    let (mut stops, mut others) =
        (Signals::catch(&STOP_SIGNALS)?, Signals::catch(&FORWARDED_SIGNALS)?);
    let mut child = Child::spawn(&args.command, args.port.get())?;

    let reason = loop {
        let pause = match lease.renew().await {
            Ok(pause) => pause,
            Err(refusal) => break ExitReason::Refused(refusal),
        };
        tokio::select! {
            status = child.exit() => break ExitReason::Exited(status),
            _ = stops.next() => break ExitReason::Signalled,
            signal = others.next() => child.signal(signal),
            () = sleep(pause) => {}
        }
    };
    match reason {
        ExitReason::Exited(_) => lease.release().await,
        ExitReason::Signalled => tokio::select! {
            () = drain(&mut lease, args.drain_timeout, args.stop_timeout) => {}
            _ = stops.next() => {}
            _ = child.exit() => {}
        },
        ExitReason::Refused(_) => {}
    }
    let status = stop(&mut child, args.stop_timeout.get(), &mut stops).await;
    // Stopping the command has ended the requests that outlasted the drain.
    if lease.is_leaving() {
        tokio::select! {
            _ = timeout(LEAVE_TIMEOUT, lease.drain()) => {}
            _ = stops.next() => {}
        }
    }
    match reason {
        ExitReason::Refused(refusal) => Err(refusal.into()),
        ExitReason::Signalled if status.signal() == Some(Signal::TERM.as_raw()) => {
            Ok(ExitCode::SUCCESS)
        }
        ExitReason::Signalled => Ok(child::exit_code(status)),
        ExitReason::Exited(status) => Ok(child::exit_code(status)),
    }
}

async fn drain(lease: &mut Lease, drain_timeout: ConfigDuration, stop_timeout: ConfigDuration) {
    lease.extend(drain_timeout.get() + stop_timeout.get()).await;
    if timeout(drain_timeout.get(), lease.drain()).await.is_err() {
        lease.report(format!("requests are still in flight after {drain_timeout}"));
    }
}

/// Stops the command and every process that it started. Another signal cuts the wait short.
async fn stop(child: &mut Child, grace: Duration, stops: &mut Signals) -> ExitStatus {
    child::adopt_orphans();
    child.signal(Signal::TERM);
    let ended = async {
        child.exit().await;
        while child.has_live_processes() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    let has_ended = tokio::select! {
        ended = timeout(grace, ended) => ended.is_ok(),
        _ = stops.next() => false,
    };
    if !has_ended {
        print_error("steelyard", "the command has not ended, and is killed");
        child.signal(Signal::KILL);
    }
    child.exit().await
}

//! As many requests as the proxy will take, from wrk.

use std::{process::Stdio, time::Duration};

use rustix::process::{Pid, Signal, kill_process};
use tokio::{process::Command, time::sleep};

use super::CONNECTIONS;
use crate::{Result, origin::Reply, peers::ListenerKind};

#[derive(Clone, Copy)]
pub struct Load {
    pub reply: Reply,
    pub keep_alive: bool,
    pub listener: ListenerKind,
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub requests: f64,
    pub rate: f64,
    pub p50_millis: f64,
    pub p99_millis: f64,
}

pub async fn run(port: u16, load: Load, time: Duration) -> Result<Outcome> {
    let mut wrk = Command::new("wrk");
    wrk.args([
        "--latency",
        "-t1",
        &format!("-c{CONNECTIONS}"),
        &format!("-d{}s", time.as_secs() + 2),
    ]);
    if !load.keep_alive {
        wrk.args(["-H", "Connection: close"]);
    }
    let scheme = if load.listener == ListenerKind::Https { "https" } else { "http" };
    wrk.arg(format!("{scheme}://127.0.0.1:{port}{}", load.reply.path));
    let wrk = wrk.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn()?;
    // wrk accepts a duration only in whole seconds, but it still prints its report after SIGINT.
    sleep(time).await;
    let id = wrk.id().and_then(|id| Pid::from_raw(id.cast_signed()));
    kill_process(id.ok_or("wrk has no process id")?, Signal::INT)?;
    let output = wrk.wait_with_output().await?;
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok(parse_report(&report).ok_or(format!("the load did not run cleanly:\n{report}"))?)
}

fn parse_report(report: &str) -> Option<Outcome> {
    if report.contains("Socket errors") || report.contains("Non-2xx") {
        return None;
    }
    let after = |label| report.lines().find_map(|line| line.trim().strip_prefix(label));
    let millis = |label| {
        let time = after(label)?.trim();
        [("us", 0.001), ("ms", 1.0), ("s", 1000.0)]
            .into_iter()
            .find_map(|(unit, factor)| Some(time.strip_suffix(unit)?.parse::<f64>().ok()? * factor))
    };
    let (before, _) = report.split_once(" requests in ")?;
    let requests = before.rsplit(char::is_whitespace).next()?.parse().ok().filter(|&n| n > 0.0)?;
    let rate = after("Requests/sec:")?.trim().parse().ok()?;
    Some(Outcome { requests, rate, p50_millis: millis("50%")?, p99_millis: millis("99%")? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_without_errors_counts() {
        let clean = "  50%  500.00us\n  99%  1.25s \n  201234 requests in 5.00s, 50.00MB read\n\
                     Requests/sec:  40246.80\n";
        let outcome =
            Outcome { requests: 201_234.0, rate: 40_246.8, p50_millis: 0.5, p99_millis: 1250.0 };
        assert_eq!(parse_report(clean), Some(outcome));
        assert_eq!(parse_report(&format!("{clean}  Non-2xx or 3xx responses: 1\n")), None);
        assert_eq!(parse_report(&format!("{clean}  Socket errors: read 1\n")), None);
        assert_eq!(parse_report("unable to connect"), None);
    }
}

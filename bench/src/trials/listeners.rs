//! CPU time per request over HTTPS and through a TCP stream, beside HAProxy.

use std::process::Command;

use super::{DEFAULT_LOAD, cost::Cost};
use crate::{
    Result,
    harness::{Harness, run_interleaved},
    load::wrk::Load,
    origin::LARGE,
    peers::{CERTIFICATE, ListenerKind, Peer},
    report::{Report, Series, verdict},
};

/// The rounds are capped, because the trial measures three loads.
const MAX_ROUNDS: u32 = 15;

pub async fn compare(
    harness: &Harness,
    title: &'static str,
    listener: ListenerKind,
) -> Result<Report> {
    if listener == ListenerKind::Https {
        make_certificate(harness)?;
    }
    let (default_load, mut rows, mut verdicts) =
        (Load { listener, ..DEFAULT_LOAD }, Vec::new(), Vec::new());
    for (name, load) in [
        ("128-byte replies", default_load),
        ("64 KiB replies", Load { reply: LARGE, ..default_load }),
        ("a new connection each", Load { keep_alive: false, ..default_load }),
    ] {
        let (rounds, peers) = (harness.rounds.min(MAX_ROUNDS), [Peer::Steelyard, Peer::Haproxy]);
        let costs =
            run_interleaved(rounds, &peers, async |peer| Cost::of(harness, peer, load).await)
                .await?;
        let [own, other] = [0, 1].map(|peer| Series::of(&costs[peer], |cost| cost.cpu_micros));
        let [rate, other_rate] =
            [0, 1].map(|peer| Series::of(&costs[peer], |cost| cost.outcome.rate).median());
        let ratio = own.ratio_to(&other);
        rows.push(vec![
            name.to_owned(),
            format!("{own:.1}"),
            format!("{other:.1}"),
            format!("{ratio:.2}"),
            format!("{rate:.0} / {other_rate:.0}"),
        ]);
        verdicts.push(verdict(name, ratio.median(), 1.0, "×"));
    }
    let columns = vec!["CPU µs per request", "Steelyard", "HAProxy", "ratio", "requests/s"];
    Ok(Report { title, columns, rows, verdict: verdicts.join("\n") })
}

fn make_certificate(harness: &Harness) -> Result<()> {
    let mut openssl = Command::new("openssl");
    openssl.args(
        "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=bench".split(' '),
    );
    openssl
        .args(["-keyout", CERTIFICATE, "-out", CERTIFICATE])
        .current_dir(harness.work_dir.folder.path());
    let output = openssl.output()?;
    output
        .status
        .success()
        .then_some(())
        .ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
}

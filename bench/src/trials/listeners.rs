//! CPU time per request over HTTPS and through a TCP stream, beside HAProxy.

use std::process::Command;

use super::{USUAL_LOAD, cost::Cost};
use crate::{
    Result,
    harness::{Rig, take_turns},
    load::wrk::Load,
    origin::LARGE,
    peers::{CERTIFICATE, Front, Peer},
    report::{Report, Series, verdict},
};

/// There are three loads to go through.
const MOST_ROUNDS: u32 = 15;

pub async fn compare(rig: &Rig, title: &'static str, front: Front) -> Result<Report> {
    if front == Front::Https {
        make_certificate(rig)?;
    }
    let (usual, mut rows, mut verdicts) = (Load { front, ..USUAL_LOAD }, Vec::new(), Vec::new());
    for (name, load) in [
        ("128-byte replies", usual),
        ("64 KiB replies", Load { reply: LARGE, ..usual }),
        ("a new connection each", Load { keeps_alive: false, ..usual }),
    ] {
        let (rounds, peers) = (rig.rounds.min(MOST_ROUNDS), [Peer::Steelyard, Peer::Haproxy]);
        let costs =
            take_turns(rounds, &peers, async |peer| Cost::of(rig, peer, load).await).await?;
        let [own, other] = [0, 1].map(|peer| Series::of(&costs[peer], |cost| cost.cpu_micros));
        let [rate, other_rate] =
            [0, 1].map(|peer| Series::of(&costs[peer], |cost| cost.outcome.rate).median());
        let ratio = own.over(&other);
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

fn make_certificate(rig: &Rig) -> Result<()> {
    let mut openssl = Command::new("openssl");
    openssl.args(
        "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=bench".split(' '),
    );
    openssl.args(["-keyout", CERTIFICATE, "-out", CERTIFICATE]).current_dir(rig.site.folder.path());
    let output = openssl.output()?;
    output
        .status
        .success()
        .then_some(())
        .ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
}

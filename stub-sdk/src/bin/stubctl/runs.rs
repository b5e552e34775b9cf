//! `stubctl load` and `stubctl drill`: following a run, and printing its report.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
};

use serde_json::json;
use stub_sdk::{Balancer, Drill, DrillReport, Load, LoadReport, Run, Stub, Verdict};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    Failure,
    args::LoadArgs,
    output::{Output, print},
};

const BAR_WIDTH: u64 = 30;

pub async fn load(args: LoadArgs, balancer: &Balancer, output: Output) -> Result<(), Failure> {
    let url = match &args.url {
        Some(url) => url.clone(),
        None => balancer.proxy_url().await?,
    };
    let (load, has_terminal) = (Load::from(args), io::stderr().is_terminal());
    let run = load.start(&url)?;
    if !output.json {
        print(format!("{} requests a second to {url} for {}", load.rate, load.duration))?;
    }
    let report = follow(run, |LoadReport { ended, planned, failed, .. }| {
        if has_terminal {
            let _ = write!(
                io::stderr(),
                "\r{} {ended}/{planned}, {failed} failed",
                bar(*ended, *planned, '░')
            );
        }
    })
    .await?;
    if has_terminal {
        write!(io::stderr(), "\r\x1b[K")?;
    }
    if output.json {
        return Ok(print(json!(report))?);
    }
    print_summary(&report.summary())?;
    Ok(print_chart(&report)?)
}

pub async fn drill(
    source: Option<&Path>,
    only_print: bool,
    balancer: &Balancer,
    output: Output,
) -> Result<(), Failure> {
    let Some(source) = source else { return list_drills(output) };
    if only_print {
        return Ok(print(Drill::shipped(&source.to_string_lossy())?.trim_end())?);
    }
    let run = Drill::find(source)?.start(balancer, Stub::builder().this_program())?;
    let mut printed = 0;
    let report = follow(run, |report: &DrillReport| {
        let steps = report.steps.iter().skip(printed);
        for step in
            steps.take_while(|step| !matches!(step.verdict, Verdict::Waiting | Verdict::Running))
        {
            printed += 1;
            let mark = match step.verdict {
                Verdict::Passed => "ok",
                Verdict::Failed if step.step.starts_with("expect") => "MISSED",
                other => other.as_str(),
            };
            let note =
                if step.note.is_empty() { String::new() } else { format!(": {}", step.note) };
            // A closed standard output must not keep the drill from cleaning up.
            let _ = (!output.json).then(|| print(format!("{mark:<7} {}{note}", step.step)));
        }
    })
    .await?;
    // A failure to print is ignored, because the exit status must be the verdict.
    let _ = match (output.json, printed) {
        (true, _) => print(json!(report)),
        (false, 0) => Ok(()),
        (false, _) => print_summary(&report.summary()),
    };
    match (report.verdict, report.error) {
        (Verdict::Passed, _) if output.json => Ok(()),
        (Verdict::Passed, _) => Ok(print(format!("\n{} passed", report.name))?),
        (_, Some(error)) => Err(Failure::Message(error)),
        (verdict, None) => Err(Failure::Message(format!("{} {}", report.name, verdict.as_str()))),
    }
}

fn list_drills(output: Output) -> Result<(), Failure> {
    let drills =
        Drill::SHIPPED.iter().map(|(_, yaml)| yaml.parse()).collect::<Result<Vec<Drill>, _>>()?;
    if output.json {
        let drills = drills.iter().map(|drill| json!({"name": drill.name, "about": drill.about}));
        return Ok(print(json!({"drills": Vec::from_iter(drills)}))?);
    }
    Ok(drills.iter().try_for_each(|drill| print(format!("{:<16}{}", drill.name, drill.about)))?)
}

/// Calls `show` with each report until the run ends. A signal stops the run, which still cleans up
/// and reports.
async fn follow<R: Clone + Send + Sync + 'static>(
    mut run: Run<R>,
    mut show: impl FnMut(&R),
) -> io::Result<R> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut hangup = signal(SignalKind::hangup())?;
    loop {
        tokio::select! {
            progress = run.progress() => match progress {
                Some(report) => show(&report),
                None => return Ok(run.report()),
            },
            _ = interrupt.recv() => run.stop(),
            _ = terminate.recv() => run.stop(),
            _ = hangup.recv() => run.stop(),
        }
    }
}

fn print_summary(rows: &[(&str, String)]) -> io::Result<()> {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    print("")?;
    rows.iter().try_for_each(|(name, value)| print(format!("{name:<width$}  {value}")))
}

fn print_chart(report: &LoadReport) -> io::Result<()> {
    let (servers, mut lines) = (&report.servers, String::new());
    let (total, max_count) =
        (servers.values().sum::<u64>(), servers.values().copied().max().unwrap_or(0));
    let (width, digits) =
        (servers.keys().map(String::len).max().unwrap_or(0), max_count.to_string().len());
    for (name, &count) in servers {
        let share = 100.0 * count as f64 / total as f64;
        lines += &format!(
            "\n{name:<width$}  {}  {count:>digits$}  {share:5.1}%",
            bar(count, max_count, ' ')
        );
    }
    if servers.contains_key("(unnamed)") {
        lines += "\n\nUnnamed are the balancer's own errors, and servers without `backend_header: true`.";
    }
    print(lines)
}

fn bar(part: u64, total: u64, rest: char) -> String {
    let filled = (part * BAR_WIDTH).div_ceil(total.max(1));
    (0..BAR_WIDTH).map(|cell| if cell < filled { '█' } else { rest }).collect()
}

//! Medians, spreads and ratios.

use std::time::Duration;

use crate::peers::Peer;

#[derive(Clone, Copy)]
pub struct Sample {
    pub cpu_micros: f64,
    requests_a_second: f64,
}

impl Sample {
    pub fn new(cpu_time: Duration, requests: u64, seconds: u32) -> Self {
        Self {
            cpu_micros: cpu_time.as_secs_f64() * 1e6 / requests as f64,
            requests_a_second: requests as f64 / f64::from(seconds),
        }
    }
}

struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

/// `samples` is never empty.
fn spread(samples: &[Sample], figure: fn(&Sample) -> f64) -> Spread {
    let mut sorted: Vec<_> = samples.iter().map(figure).collect();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len() - 1;
    let median = f64::midpoint(sorted[last / 2], sorted[last.div_ceil(2)]);
    Spread { least: sorted[0], median, most: sorted[last] }
}

/// A Markdown table.
pub fn table(results: &[(Peer, Vec<Sample>)]) -> String {
    let cpu = |samples: &[Sample]| spread(samples, |sample| sample.cpu_micros);
    let median_of = |wanted: Peer| {
        let found = results.iter().find(|(peer, _)| *peer == wanted);
        found.map_or(f64::NAN, |(_, samples)| cpu(samples).median)
    };
    let rows = results.iter().map(|(peer, samples)| {
        let Spread { least, median, most } = cpu(samples);
        format!(
            "| {:<9} | {median:>18.1} | {:>11} | {:>10.2} | {:>8.2} | {:>10.0} |\n",
            peer.name(),
            format!("{least:.1}–{most:.1}"),
            median / median_of(Peer::Haproxy),
            median / median_of(Peer::Nginx),
            spread(samples, |sample| sample.requests_a_second).median,
        )
    });
    let heading = "\
        | proxy     | CPU µs per request |       range | vs HAProxy | vs nginx | requests/s |\n\
        |-----------|-------------------:|------------:|-----------:|---------:|-----------:|\n";
    heading.to_owned() + &rows.collect::<String>()
}

//! Counts a load's outcomes, and reports them.

use std::{collections::BTreeMap, time::Duration};

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Error;

/// Past this many servers or kinds of failure, the rest are counted together.
const MAX_NAMES: usize = 200;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LoadReport {
    pub planned: u64,
    pub sent: u64,
    /// Requests that have been answered or have failed.
    pub ended: u64,
    /// Requests that got a 5xx status, a broken reply or no reply.
    pub failed: u64,
    /// Latencies are measured to the end of the reply, and include failed requests.
    pub p50_ms: f64,
    pub p95_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    pub statuses: BTreeMap<u16, u64>,
    pub failures: BTreeMap<String, u64>,
    /// Replies by their `X-Backend-Server` or `X-Stub-Id`.
    pub servers: BTreeMap<String, u64>,
}

impl LoadReport {
    /// The main figures as label and text, for display.
    pub fn summary(&self) -> Vec<(&'static str, String)> {
        let mut rows =
            vec![("Requests", self.ended.to_string()), ("Failed", self.failed.to_string())];
        if self.ended > 0 {
            let times = [
                ("p50", self.p50_ms),
                ("p95", self.p95_ms),
                ("p99", self.p99_ms),
                ("Slowest", self.max_ms),
            ];
            rows.extend(times.map(|(name, millis)| (name, format_millis(millis))));
        }
        let lists = [
            ("Statuses", format_counts(&self.statuses)),
            ("Failures", format_counts(&self.failures)),
        ];
        rows.extend(lists.into_iter().filter(|(_, list)| !list.is_empty()));
        rows
    }
}

fn format_counts(counts: &BTreeMap<impl std::fmt::Display, u64>) -> String {
    counts.iter().map(|(name, count)| format!("{name} × {count}")).collect::<Vec<_>>().join(", ")
}

pub(crate) fn format_millis(millis: f64) -> String {
    match millis {
        ..10.0 => format!("{millis:.1} ms"),
        ..1000.0 => format!("{millis:.0} ms"),
        _ => format!("{:.1} s", millis / 1000.0),
    }
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub latency: Option<Duration>,
    pub status: Option<u16>,
    pub server: Option<String>,
    pub failure: Option<String>,
}

#[derive(Clone)]
pub(crate) struct LoadStats {
    pub sent: u64,
    counts: LoadReport,
    micros: Histogram<u64>,
}

impl LoadStats {
    pub fn new() -> Result<Self, Error> {
        let micros = Histogram::new_with_max(3_600_000_000, 3);
        let micros = micros.map_err(|error| Error::System(error.to_string()))?;
        Ok(Self { sent: 0, counts: LoadReport::default(), micros })
    }

    pub fn record(&mut self, Outcome { latency, status, server, failure }: Outcome) {
        let counts = &mut self.counts;
        counts.ended += 1;
        latency.inspect(|latency| self.micros.saturating_record(latency.as_micros() as u64));
        if let Some(status) = status {
            *counts.statuses.entry(status).or_default() += 1;
            add(&mut counts.servers, server.unwrap_or_else(|| "(unnamed)".to_owned()), 1);
        }
        if let Some(failure) = failure {
            counts.failed += 1;
            add(&mut counts.failures, failure, 1);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        let (own, theirs) = (&mut self.counts, other.counts.clone());
        self.sent += other.sent;
        own.ended += theirs.ended;
        own.failed += theirs.failed;
        theirs
            .statuses
            .into_iter()
            .for_each(|(status, n)| *own.statuses.entry(status).or_default() += n);
        theirs.servers.into_iter().for_each(|(name, n)| add(&mut own.servers, name, n));
        theirs.failures.into_iter().for_each(|(name, n)| add(&mut own.failures, name, n));
        // Fails only for histograms of different ranges.
        let _ = self.micros.add(&other.micros);
    }

    pub fn report(&self, planned: u64) -> LoadReport {
        let [p50_ms, p95_ms, p99_ms, max_ms] = [0.5, 0.95, 0.99, 1.0]
            .map(|quantile| self.micros.value_at_quantile(quantile) as f64 / 1000.0);
        LoadReport {
            planned,
            sent: self.sent,
            p50_ms,
            p95_ms,
            p99_ms,
            max_ms,
            ..self.counts.clone()
        }
    }
}

fn add(counts: &mut BTreeMap<String, u64>, name: String, count: u64) {
    let has_room = counts.len() < MAX_NAMES || counts.contains_key(&name);
    *counts.entry(if has_room { name } else { "(others)".to_owned() }).or_default() += count;
}

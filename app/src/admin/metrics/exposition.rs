//! Writes Prometheus's text format.
//!
//! The client crates either store the series themselves or write OpenMetrics, which `promtool`
//! rejects. Here the counts already exist, and only have to be printed.

use std::fmt::{Display, Write};

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use lb_core::metrics::HistogramTotals;

const BUCKET_BOUNDS_MICROS: [u32; 16] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000, 25_000_000, 60_000_000,
];

/// Pairs of a name and a value.
pub type Labels<'a> = [(&'a str, &'a str)];

#[derive(Default)]
pub struct Exposition {
    text: String,
    /// The family that samples are added to.
    name: &'static str,
}

impl Exposition {
    /// Starts a metric family. The name decides the type: `_total` is a counter,
    /// `_duration_seconds` is a histogram, and anything else is a gauge.
    pub fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_duration_seconds") => "histogram",
            _ => "gauge",
        };
        self.name = name;
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self
    }

    pub fn sample(&mut self, labels: &Labels, value: impl Display) {
        self.line("", labels, value);
    }

    pub fn by_status(&mut self, labels: &Labels, replies: &HistogramTotals) {
        for (code, count) in ["2xx", "3xx", "4xx", "5xx"].into_iter().zip(replies.statuses) {
            self.sample(&[labels, &[("code", code)]].concat(), count);
        }
    }

    pub fn histogram(&mut self, labels: &Labels, replies: &HistogramTotals) {
        let seconds = |micros: u64| micros as f64 / 1e6;
        let finite = BUCKET_BOUNDS_MICROS
            .map(|edge| (seconds(edge.into()).to_string(), replies.within(edge)));
        for (edge, count) in finite.into_iter().chain([("+Inf".to_owned(), replies.count())]) {
            self.line("_bucket", &[labels, &[("le", &edge)]].concat(), count);
        }
        self.line("_sum", labels, seconds(replies.micros));
        self.line("_count", labels, replies.count());
    }

    fn line(&mut self, suffix: &str, labels: &Labels, value: impl Display) {
        self.text.extend([self.name, suffix]);
        for (index, (name, value)) in labels.iter().enumerate() {
            self.text.extend([if index == 0 { "{" } else { "," }, name, "=\""]);
            for letter in value.chars() {
                self.text.extend(matches!(letter, '"' | '\\' | '\n').then_some('\\'));
                self.text.push(if letter == '\n' { 'n' } else { letter });
            }
            self.text.push('"');
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

impl IntoResponse for Exposition {
    fn into_response(self) -> Response {
        let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
        (kind, self.text).into_response()
    }
}

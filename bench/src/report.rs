//! Medians, quartiles and ratios, and the Markdown that shows them.

use std::fmt;

/// One value for each round. A series is never empty.
pub struct Series(Vec<f64>);

impl Series {
    pub fn of<T>(rounds: &[T], metric: impl Fn(&T) -> f64) -> Self {
        Self(rounds.iter().map(metric).collect())
    }

    /// Divides round by round, so that a drift in the machine's speed cancels out.
    pub fn ratio_to(&self, other: &Self) -> Self {
        Self(std::iter::zip(&self.0, &other.0).map(|(own, other)| own / other).collect())
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let index = (sorted.len() - 1) as f64 * fraction;
        let (below, above) = (sorted[index as usize], sorted[index.ceil() as usize]);
        below + (above - below) * index.fract()
    }

    pub fn max(&self) -> f64 {
        self.quantile(1.0)
    }
}

/// The median and, in brackets, the quartiles.
impl fmt::Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = out.precision().unwrap_or(1);
        let [low, median, high] = [0.25, 0.5, 0.75].map(|fraction| self.quantile(fraction));
        write!(out, "{median:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}

pub struct Report {
    pub title: &'static str,
    pub columns: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
    pub verdict: String,
}

/// Says whether `measured` is within `target`. A missed target is reported, and does not fail the
/// run.
pub fn verdict(what: &str, measured: f64, target: f64, unit: &str) -> String {
    let word = if measured <= target { "met" } else { "missed" };
    format!("{what}: {measured:.2}{unit}. The target of {target:.2}{unit} is {word}.")
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "### {}\n\n| {} |", self.title, self.columns.join(" | "))?;
        writeln!(out, "|---|{}", "--:|".repeat(self.columns.len() - 1))?;
        for row in &self.rows {
            writeln!(out, "| {} |", row.join(" | "))?;
        }
        write!(out, "\n{}", self.verdict)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_within_each_round() {
        let series = |values: [f64; 4]| Series(values.to_vec());
        let ratio = series([10.0, 40.0, 9.0, 30.0]).ratio_to(&series([20.0, 50.0, 10.0, 20.0]));
        assert_eq!(format!("{ratio:.3}"), "0.850 (0.725–1.050)");
        assert!(verdict("", ratio.median(), 0.9, "×").ends_with("is met."));
        assert!(verdict("", ratio.median(), 0.8, "×").ends_with("is missed."));
    }
}

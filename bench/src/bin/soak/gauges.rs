//! Samples the balancer's memory, descriptors and tasks, and checks them for leaks.

use std::time::Duration;

use bench::{Result, process};
use tokio::time::{Instant, sleep};

use crate::balancer::Balancer;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const NAMES: [&str; 3] = ["resident KiB", "descriptors", "tasks"];
/// The highest allowed ratio of the last quarter's median to the second quarter's. The first
/// quarter is warm-up.
const MAX_GROWTH: f64 = 1.10;

/// One value for each of [`NAMES`], in that order.
#[derive(Clone, Copy)]
pub struct Gauges([f64; 3]);

impl Gauges {
    async fn read(balancer: &Balancer) -> Result<Self> {
        let (memory, descriptors) =
            (process::resident_kib(balancer.pid())?, process::descriptors(balancer.pid())?);
        Ok(Self([memory, descriptors as f64, balancer.metric("tasks").await?]))
    }

    /// The minimum of several readings, which leaves out probes that happen to be in flight.
    pub async fn read_idle(balancer: &Balancer) -> Result<Self> {
        let mut minimum = [f64::MAX; 3];
        for _ in 0..20 {
            sleep(Duration::from_millis(70)).await;
            let Self(now) = Self::read(balancer).await?;
            minimum = [0, 1, 2].map(|gauge| minimum[gauge].min(now[gauge]));
        }
        Ok(Self(minimum))
    }

    pub async fn sample_until(balancer: &Balancer, end: Instant) -> Result<Vec<Self>> {
        let mut series = Vec::new();
        while Instant::now() < end {
            let now = Self::read(balancer).await?;
            if series.len() % 30 == 0 {
                let (left, [memory, descriptors, tasks]) =
                    ((end - Instant::now()).as_secs(), now.0);
                eprintln!("{left} s to go: {memory} KiB, {descriptors} descriptors, {tasks} tasks");
            }
            series.push(now);
            sleep(SAMPLE_INTERVAL).await;
        }
        Ok(series)
    }
}

/// Prints each quarter's median. Returns a message for each gauge that kept growing, or that did
/// not return to its idle value.
pub fn check_for_leaks(before: Gauges, series: &[Gauges], after: Gauges) -> Vec<String> {
    let mut problems = Vec::new();
    println!(
        "| | at rest | quarter 1 | 2 | 3 | 4 | at rest again |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (gauge, name) in NAMES.into_iter().enumerate() {
        let [first, second, third, last] = [0, 1, 2, 3].map(|quarter| {
            let readings = &series[series.len() * quarter / 4..series.len() * (quarter + 1) / 4];
            let mut values = Vec::from_iter(readings.iter().map(|reading| reading.0[gauge]));
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied().unwrap_or_default()
        });
        let (before, after) = (before.0[gauge], after.0[gauge]);
        println!("| {name} | {before} | {first} | {second} | {third} | {last} | {after} |");
        if last > second * MAX_GROWTH {
            problems.push(format!("{name} grew from {second} to {last}"));
        }
        // Memory (gauge 0) is exempt, because the allocator keeps memory that has been freed.
        if gauge > 0 && after > before {
            problems.push(format!("at rest there were {before} {name}, and now there are {after}"));
        }
    }
    println!();
    problems
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warming_up_passes_and_a_leak_does_not() {
        let rest = Gauges([10.0; 3]);
        let series = |memory: [f64; 4]| memory.map(|memory| Gauges([memory, 50.0, 50.0]));
        assert!(
            check_for_leaks(rest, &series([20.0, 40.0, 41.0, 41.0]), Gauges([30.0, 10.0, 10.0]))
                .is_empty()
        );
        assert_eq!(
            check_for_leaks(rest, &series([20.0, 40.0, 45.0, 50.0]), Gauges([30.0, 11.0, 10.0]))
                .len(),
            2
        );
    }
}

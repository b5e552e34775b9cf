//! Load from wrk.

use crate::{Result, process};

pub const CONNECTIONS: u32 = 64;

/// Returns how many requests were answered. Any error or bad status fails the run.
pub fn run(port: u16, seconds: u32, core: usize) -> Result<u64> {
    let output = process::pinned("wrk", core)
        .args(["-t1", &format!("-c{CONNECTIONS}"), &format!("-d{seconds}s")])
        .arg(format!("http://127.0.0.1:{port}/"))
        .output()?;
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok(clean_requests(&report).ok_or(format!("the load did not run cleanly:\n{report}"))?)
}

fn clean_requests(report: &str) -> Option<u64> {
    if report.contains("Socket errors") || report.contains("Non-2xx") {
        return None;
    }
    let (before, _) = report.split_once(" requests in ")?;
    before.rsplit(char::is_whitespace).next()?.parse().ok().filter(|&requests| requests > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_without_errors_counts() {
        let clean = "  Latency 1.2ms\n  201234 requests in 5.00s, 50.00MB read\n";
        assert_eq!(clean_requests(clean), Some(201_234));
        assert_eq!(clean_requests(&format!("{clean}  Non-2xx or 3xx responses: 1\n")), None);
        assert_eq!(clean_requests(&format!("{clean}  Socket errors: read 1\n")), None);
        assert_eq!(clean_requests("unable to connect"), None);
    }
}

//! Records every exchange (a request, stream or WebSocket) and every outage, and checks them
//! against the balancer's access log.
//!
//! A failure is expected only if the log names a server that was broken during the exchange.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    io::BufRead,
    ops::RangeInclusive,
};

use bench::Result;
use serde_json::Value;
use tokio::time::Instant;

use crate::{chaos::Incident, traffic::Kind};

const MAX_PROBLEMS_SHOWN: usize = 20;

#[derive(Default)]
pub struct Audit {
    /// Indexed by the exchange's id.
    exchanges: RefCell<Vec<Kind>>,
    failures: RefCell<HashMap<usize, (RangeInclusive<Instant>, String)>>,
    outages: RefCell<Vec<(String, Incident, RangeInclusive<Instant>)>>,
}

impl Audit {
    /// Records a new exchange and returns its id.
    pub fn begin_exchange(&self, kind: Kind) -> usize {
        let mut exchanges = self.exchanges.borrow_mut();
        exchanges.push(kind);
        exchanges.len() - 1
    }

    pub fn record_failure(&self, id: usize, start_time: Instant, what: String) {
        self.failures.borrow_mut().insert(id, (start_time..=Instant::now(), what));
    }

    pub fn record_outage(&self, server: String, incident: Incident, start_time: Instant) {
        self.outages.borrow_mut().push((server, incident, start_time..=Instant::now()));
    }

    fn cause(&self, server: &Value, during: &RangeInclusive<Instant>) -> Option<Incident> {
        let outages = self.outages.borrow();
        let overlaps = |outage: &RangeInclusive<_>| {
            outage.start() <= during.end() && during.start() <= outage.end()
        };
        outages
            .iter()
            .find(|(id, _, outage)| server == id && overlaps(outage))
            .map(|(_, incident, _)| *incident)
    }

    /// Prints a summary. Returns a message for each failure that no outage explains, and for each
    /// exchange that does not have exactly one line in `log`.
    pub fn check_access_log(&self, log: impl BufRead) -> Result<Vec<String>> {
        let (exchanges, failures) = (self.exchanges.borrow(), self.failures.borrow());
        let (mut line_counts, mut problems) = (vec![0_u8; exchanges.len()], Vec::new());
        let mut causes = BTreeMap::<Kind, BTreeMap<Incident, usize>>::new();
        for line in log.lines() {
            let line: Value = serde_json::from_str(&line?)?;
            let id = line["request_id"].as_str().and_then(|id| id.parse().ok());
            let id: usize =
                id.filter(|id| *id < exchanges.len()).ok_or(format!("no one sent {line}"))?;
            line_counts[id] = line_counts[id].saturating_add(1);
            let Some((during, what)) = failures.get(&id) else { continue };
            match self.cause(&line["server"], during) {
                Some(incident) => {
                    *causes.entry(exchanges[id]).or_default().entry(incident).or_default() += 1
                }
                None => problems
                    .push(format!("{:?} failed for no reason: {what}: {line}", exchanges[id])),
            }
        }
        for (id, lines) in line_counts.iter().enumerate().filter(|(_, lines)| **lines != 1) {
            let what = failures.get(&id).map_or("it went well", |(_, what)| what);
            problems.push(format!(
                "{:?} {id} has {lines} lines in the access log: {what}",
                exchanges[id]
            ));
        }

        let mut sent = BTreeMap::<Kind, usize>::new();
        exchanges.iter().for_each(|kind| *sent.entry(*kind).or_default() += 1);
        println!("\n| exchange | sent | failed, by the outage that it met |\n|---|--:|---|");
        for (kind, count) in sent {
            println!("| {kind:?} | {count} | {:?} |", causes.remove(&kind).unwrap_or_default());
        }
        println!(
            "\n{} of {} failed, and {} do not add up.",
            failures.len(),
            exchanges.len(),
            problems.len()
        );
        problems.truncate(MAX_PROBLEMS_SHOWN);
        Ok(problems)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_an_outage_of_its_own_server_at_its_own_time_excuses_a_failure() {
        let (audit, start_time) = (Audit::default(), Instant::now());
        let [excused, elsewhere, later, _unlogged] =
            [Kind::Get; 4].map(|kind| audit.begin_exchange(kind));
        audit.record_failure(excused, start_time, "excused".into());
        audit.record_failure(elsewhere, start_time, "elsewhere".into());
        audit.record_outage("a".into(), Incident::Crash, start_time);
        tokio::time::advance(Duration::from_secs(1)).await;
        audit.record_failure(later, Instant::now(), "later".into());

        let line =
            |(id, server)| format!("{{\"request_id\": \"{id}\", \"server\": \"{server}\"}}\n");
        let log = [(excused, "a"), (elsewhere, "b"), (later, "a")].map(line).concat();
        let problems = audit.check_access_log(log.as_bytes()).unwrap();
        assert_eq!(problems.len(), 3, "{problems:?}");
        for (problem, words) in problems.iter().zip(["elsewhere", "later", "has 0 lines"]) {
            assert!(problem.contains(words), "{problem}");
        }
    }
}

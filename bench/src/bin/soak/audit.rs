//! Every exchange and every outage, held against the balancer's access log.
//!
//! A failure is accounted for if the log names a server that was broken while the exchange lasted.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    io::BufRead,
    ops::RangeInclusive,
};

use bench::Result;
use serde_json::Value;
use tokio::time::Instant;

use crate::{chaos::Deed, traffic::Kind};

const MOST_SHOWN: usize = 20;

#[derive(Default)]
pub struct Ledger {
    /// By id.
    exchanges: RefCell<Vec<Kind>>,
    failures: RefCell<HashMap<usize, (RangeInclusive<Instant>, String)>>,
    outages: RefCell<Vec<(String, Deed, RangeInclusive<Instant>)>>,
}

impl Ledger {
    /// Gives a new exchange its id.
    pub fn open(&self, kind: Kind) -> usize {
        let mut exchanges = self.exchanges.borrow_mut();
        exchanges.push(kind);
        exchanges.len() - 1
    }

    pub fn note_failure(&self, id: usize, began: Instant, what: String) {
        self.failures.borrow_mut().insert(id, (began..=Instant::now(), what));
    }

    pub fn note_outage(&self, server: String, deed: Deed, began: Instant) {
        self.outages.borrow_mut().push((server, deed, began..=Instant::now()));
    }

    fn cause(&self, server: &Value, during: &RangeInclusive<Instant>) -> Option<Deed> {
        let outages = self.outages.borrow();
        let overlaps = |outage: &RangeInclusive<_>| {
            outage.start() <= during.end() && during.start() <= outage.end()
        };
        outages
            .iter()
            .find(|(id, _, outage)| server == id && overlaps(outage))
            .map(|(_, deed, _)| *deed)
    }

    /// Prints the account, and returns what does not add up.
    pub fn account(&self, log: impl BufRead) -> Result<Vec<String>> {
        let (exchanges, failures) = (self.exchanges.borrow(), self.failures.borrow());
        let (mut lines_of, mut faults) = (vec![0_u8; exchanges.len()], Vec::new());
        let mut causes = BTreeMap::<Kind, BTreeMap<Deed, usize>>::new();
        for line in log.lines() {
            let line: Value = serde_json::from_str(&line?)?;
            let id = line["request_id"].as_str().and_then(|id| id.parse().ok());
            let id: usize =
                id.filter(|id| *id < exchanges.len()).ok_or(format!("no one sent {line}"))?;
            lines_of[id] = lines_of[id].saturating_add(1);
            let Some((during, what)) = failures.get(&id) else { continue };
            match self.cause(&line["server"], during) {
                Some(deed) => {
                    *causes.entry(exchanges[id]).or_default().entry(deed).or_default() += 1
                }
                None => {
                    faults.push(format!("{:?} failed for no reason: {what}: {line}", exchanges[id]))
                }
            }
        }
        for (id, lines) in lines_of.iter().enumerate().filter(|(_, lines)| **lines != 1) {
            let what = failures.get(&id).map_or("it went well", |(_, what)| what);
            faults.push(format!(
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
            faults.len()
        );
        faults.truncate(MOST_SHOWN);
        Ok(faults)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_an_outage_of_its_own_server_at_its_own_time_excuses_a_failure() {
        let (ledger, began) = (Ledger::default(), Instant::now());
        let [excused, elsewhere, later, _unlogged] = [Kind::Get; 4].map(|kind| ledger.open(kind));
        ledger.note_failure(excused, began, "excused".into());
        ledger.note_failure(elsewhere, began, "elsewhere".into());
        ledger.note_outage("a".into(), Deed::Crash, began);
        tokio::time::advance(Duration::from_secs(1)).await;
        ledger.note_failure(later, Instant::now(), "later".into());

        let line =
            |(id, server)| format!("{{\"request_id\": \"{id}\", \"server\": \"{server}\"}}\n");
        let log = [(excused, "a"), (elsewhere, "b"), (later, "a")].map(line).concat();
        let faults = ledger.account(log.as_bytes()).unwrap();
        assert_eq!(faults.len(), 3, "{faults:?}");
        for (fault, words) in faults.iter().zip(["elsewhere", "later", "has 0 lines"]) {
            assert!(fault.contains(words), "{fault}");
        }
    }
}

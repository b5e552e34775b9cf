//! Recent traffic, from counters read once a second.

use std::collections::{HashMap, VecDeque};

use lb_core::model::{ServerId, Traffic};

use crate::dashboard::overview::{HISTORY, RATE_WINDOW, Second};

#[derive(Default)]
pub struct Rates {
    last: Traffic,
    history: VecDeque<Second>,
    /// Each server's request count at the last few readings, oldest first.
    counts: VecDeque<HashMap<ServerId, u64>>,
}

impl Rates {
    pub fn record(&mut self, traffic: Traffic, counts: HashMap<ServerId, u64>) {
        let second = Second {
            requests: traffic.requests.saturating_sub(self.last.requests),
            errors: traffic.errors.saturating_sub(self.last.errors),
        };
        self.last = traffic;
        push_within(&mut self.history, second, HISTORY);
        push_within(&mut self.counts, counts, RATE_WINDOW + 1);
    }

    pub fn history(&self) -> Vec<Second> {
        self.history.iter().copied().collect()
    }

    /// The server's requests in the last [`RATE_WINDOW`] seconds.
    pub fn recent_requests(&self, id: &ServerId) -> u64 {
        let count = |reading: Option<&HashMap<ServerId, u64>>| {
            reading.and_then(|counts| counts.get(id)).copied().unwrap_or(0)
        };
        count(self.counts.back()).saturating_sub(count(self.counts.front()))
    }
}

fn push_within<T>(queue: &mut VecDeque<T>, item: T, limit: usize) {
    if queue.len() == limit {
        queue.pop_front();
    }
    queue.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_seconds_count() {
        let id: ServerId = "a".parse().unwrap();
        let mut rates = Rates::default();
        for second in 1..=100 {
            let traffic = Traffic { requests: second * 10, errors: second, ..Traffic::default() };
            rates.record(traffic, HashMap::from([(id.clone(), second * 3)]));
        }
        assert_eq!(rates.history(), [Second { requests: 10, errors: 1 }; HISTORY]);
        assert_eq!(rates.recent_requests(&id), 15);
        assert_eq!(rates.recent_requests(&"new".parse().unwrap()), 0);
    }
}

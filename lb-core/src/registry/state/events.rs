//! The most recent events, and which of them have been saved.

use std::{collections::VecDeque, sync::Arc};

use crate::{
    model::{Event, EventKind, PoolName, Timestamp},
    store::Write,
};

/// The limit applies both in memory and in the database.
const MAX_EVENTS: usize = 5000;

pub(crate) struct EventLog {
    /// The list is copied only if an event arrives while a reader holds it.
    events: Arc<VecDeque<Event>>,
    saved: u64,
    /// The `seq` of this run's first event.
    pub start: u64,
}

impl EventLog {
    /// Continues after the events of earlier runs.
    pub fn new(stored: Vec<Event>, now: Timestamp) -> Self {
        let saved = stored.last().map_or(0, |last| last.seq);
        let mut log = Self { events: Arc::new(stored.into()), saved, start: saved + 1 };
        log.record(now, &PoolName::default(), EventKind::Started);
        log
    }

    pub fn record(&mut self, at: Timestamp, pool: &PoolName, kind: EventKind) {
        let seq = self.latest() + 1;
        let events = Arc::make_mut(&mut self.events);
        while events.len() >= MAX_EVENTS {
            events.pop_front();
        }
        events.push_back(Event { seq, at, pool: pool.clone(), kind });
    }

    pub fn latest(&self) -> u64 {
        self.events.back().map_or(0, |last| last.seq)
    }

    /// Oldest first.
    pub fn after(&self, seq: u64) -> Vec<Event> {
        let newer = self.events.partition_point(|event| event.seq <= seq);
        self.events.range(newer..).cloned().collect()
    }

    pub fn shared(&self) -> Arc<VecDeque<Event>> {
        self.events.clone()
    }

    pub fn is_saved(&self) -> bool {
        self.saved == self.latest()
    }

    /// The writes that bring the database up to [`Self::latest`].
    pub fn writes(&self) -> Vec<Write> {
        let oldest = self.events.front().filter(|_| !self.is_saved());
        oldest.map_or_else(Vec::new, |oldest| {
            vec![Write::AddEvents(self.after(self.saved)), Write::ForgetEventsBefore(oldest.seq)]
        })
    }

    pub fn mark_saved(&mut self, seq: u64) {
        self.saved = seq;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_keeps_the_latest_in_memory_and_on_disk() {
        let mut log = EventLog::new(Vec::new(), Timestamp::default());
        for _ in 0..MAX_EVENTS + 9 {
            log.record(Timestamp::default(), &PoolName::default(), EventKind::Started);
        }
        let [Write::AddEvents(added), Write::ForgetEventsBefore(11)] = &log.writes()[..] else {
            panic!("the first ten are not forgotten");
        };
        assert_eq!((added.len(), added[0].seq), (MAX_EVENTS, 11));
        log.mark_saved(log.latest());
        assert!(log.writes().is_empty());
    }
}

//! The most recent events.

use std::collections::VecDeque;

use crate::model::{Event, EventKind, PoolName, Timestamp};

const KEPT: usize = 1000;

#[derive(Default)]
pub(super) struct EventLog {
    events: VecDeque<Event>,
}

impl EventLog {
    pub fn record(&mut self, at: Timestamp, pool: &PoolName, kind: EventKind) {
        let seq = self.latest() + 1;
        if self.events.len() == KEPT {
            self.events.pop_front();
        }
        self.events.push_back(Event { seq, at, pool: pool.clone(), kind });
    }

    pub fn latest(&self) -> u64 {
        self.events.back().map_or(0, |last| last.seq)
    }

    /// The last `limit` of the events after `seq`, oldest first.
    pub fn after(&self, seq: u64, limit: usize) -> Vec<Event> {
        let newer = self.events.partition_point(|event| event.seq <= seq);
        self.events.range(newer.max(self.events.len().saturating_sub(limit))..).cloned().collect()
    }
}

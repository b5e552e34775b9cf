//! Recent traffic, from counters read once a second.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use lb_core::{
    metrics::HistogramSnapshot,
    model::{ServerId, Timestamp},
    upstream::Backend,
};

use crate::dashboard::data::{HISTORY_SECONDS, Point, TrafficStats, WINDOW_SECONDS};

const POINTS: usize = (HISTORY_SECONDS / WINDOW_SECONDS) as usize;

#[derive(Default)]
pub struct Rates {
    seconds: u32,
    total: Window,
    pub latest: Point,
    pub history: VecDeque<Point>,
    /// Only the servers that have had a request.
    servers: HashMap<ServerId, ServerRates>,
}

#[derive(Default)]
struct ServerRates {
    /// Identifies the backend. A server whose address changes gets a new one, with new counters.
    key: u64,
    window: Window,
    latest: TrafficStats,
    /// The entries line up with the newest points of [`Rates::history`].
    history: VecDeque<TrafficStats>,
}

/// Counters that wrap round.
#[derive(Clone, Default)]
struct Counts {
    requests: u32,
    failures: u32,
    replies: HistogramSnapshot,
}

impl Counts {
    fn of(backend: &Backend) -> Self {
        Self {
            requests: backend.requests() as u32,
            failures: backend.failures() as u32,
            replies: backend.histogram(),
        }
    }

    fn figures(&self) -> TrafficStats {
        let [p50, p95, p99] = [50, 95, 99].map(|percent| self.replies.percentile(percent));
        TrafficStats {
            requests: self.requests,
            failures: self.failures,
            statuses: self.replies.statuses,
            micros: p50.zip(p95).zip(p99).map(|((p50, p95), p99)| [p50, p95, p99]),
        }
    }
}

/// The samples of the last few seconds, oldest first. Until the window is full, growth is measured
/// from zero.
#[derive(Default)]
struct Window(VecDeque<Counts>);

impl Window {
    const READINGS: usize = WINDOW_SECONDS as usize + 1;

    fn push(&mut self, counts: Counts) -> TrafficStats {
        push_bounded(&mut self.0, counts, Self::READINGS);
        self.growth().figures()
    }

    fn growth(&self) -> Counts {
        let zero = Counts::default();
        let old = self.0.front().filter(|_| self.0.len() == Self::READINGS).unwrap_or(&zero);
        let new = self.0.back().unwrap_or(&zero);
        Counts {
            requests: new.requests.wrapping_sub(old.requests),
            failures: new.failures.wrapping_sub(old.failures),
            replies: new.replies.since(&old.replies),
        }
    }
}

impl Rates {
    pub fn record(
        &mut self,
        at: Timestamp,
        replies: HistogramSnapshot,
        cut_off: u64,
        backends: &[Arc<Backend>],
    ) {
        let requests = replies.statuses.into_iter().fold(0, u32::wrapping_add);
        let failures = replies.statuses[3].wrapping_add(cut_off as u32);
        let figures = self.total.push(Counts { requests, failures, replies });
        let healthy = backends.iter().filter(|backend| backend.is_usable()).count() as u32;
        self.latest = Point { at, figures, healthy, servers: backends.len() as u32 };
        let is_point = self.seconds.is_multiple_of(WINDOW_SECONDS);
        self.seconds = self.seconds.wrapping_add(1);
        if is_point {
            push_bounded(&mut self.history, self.latest, POINTS);
        }

        let mut known = std::mem::take(&mut self.servers);
        for backend in backends.iter().filter(|backend| backend.requests() > 0) {
            let server = known.remove(backend.id()).filter(|server| server.key == backend.key());
            let mut server = server
                .unwrap_or_else(|| ServerRates { key: backend.key(), ..ServerRates::default() });
            server.latest = server.window.push(Counts::of(backend));
            if is_point {
                push_bounded(&mut server.history, server.latest, POINTS);
                // A missing point reads as no traffic, so an idle server needs no history.
                while server
                    .history
                    .pop_front_if(|oldest| *oldest == TrafficStats::default())
                    .is_some()
                {}
                if server.history.is_empty() {
                    server.history.shrink_to_fit();
                }
            }
            self.servers.insert(backend.id().clone(), server);
        }
    }

    pub fn figures(&self, id: &ServerId) -> TrafficStats {
        self.servers.get(id).map(|server| server.latest).unwrap_or_default()
    }

    pub fn combined<'a>(&self, ids: impl Iterator<Item = &'a ServerId>) -> TrafficStats {
        let servers = ids.filter_map(|id| self.servers.get(id));
        let busy = servers.filter(|server| server.latest != TrafficStats::default());
        let sum = busy.map(|server| server.window.growth()).reduce(|sum, counts| Counts {
            requests: sum.requests.saturating_add(counts.requests),
            failures: sum.failures.saturating_add(counts.failures),
            replies: sum.replies.plus(&counts.replies),
        });
        sum.unwrap_or_default().figures()
    }

    pub fn server_history(&self, id: &ServerId) -> Vec<Point> {
        let own = self
            .servers
            .get(id)
            .into_iter()
            .flat_map(|server| server.history.iter().rev().copied());
        let points =
            self.history.iter().rev().zip(own.chain(std::iter::repeat(TrafficStats::default())));
        let mut points: Vec<_> = points
            .map(|(total, figures)| Point { at: total.at, figures, ..Point::default() })
            .collect();
        points.reverse();
        points
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, limit: usize) {
    if queue.len() == limit {
        queue.pop_front();
    }
    queue.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_cover_five_seconds_and_history_fifteen_minutes_also_when_counters_wrap() {
        let (mut rates, mut replies) = (Rates::default(), HistogramSnapshot::default());
        replies.statuses[0] = u32::MAX - 9 * 700;
        for second in 0..=1000 {
            replies.statuses = [replies.statuses[0].wrapping_add(9), 0, 0, second];
            rates.record(
                Timestamp::from_unix_millis(u64::from(second) * 1000),
                replies.clone(),
                0,
                &[],
            );
        }
        assert_eq!((rates.latest.figures.rate(), rates.latest.figures.failed_share()), (10.0, 0.1));
        assert!(rates.history.iter().all(|point| point.figures == rates.latest.figures));
        assert_eq!((rates.history.len(), rates.history[0].at.unix_millis()), (180, 105_000));
    }
}

//! One pool in a frame: its servers, each with its traffic share and its diagnosis.

use lb_core::{
    model::{PoolView, ServerId, ServerState, ServerView, Timestamp},
    upstream::expected_shares,
};

use super::{diagnosis, rates::Rates};
use crate::dashboard::data::{PoolRow, ServerRow};

pub struct Pool {
    pub row: PoolRow,
    /// In the order in which they joined.
    pub servers: Vec<ServerRow>,
}

impl Pool {
    pub(super) fn new(
        servers: Vec<ServerView>,
        view: PoolView,
        rates: &Rates,
        is_slow: impl Fn(&ServerId) -> bool,
        now: Timestamp,
    ) -> Self {
        let figures = rates.combined(servers.iter().map(|server| &server.id));
        let slow_in_use = slow_in_use(&servers, is_slow);
        let shares = shares(&view, &servers, &slow_in_use);
        let row = |(index, view): (usize, ServerView)| {
            let own = rates.figures(&view.id);
            let share = (figures.requests > 0)
                .then(|| f64::from(own.requests) / f64::from(figures.requests));
            ServerRow {
                view,
                figures: own,
                due: shares.as_ref().map(|shares| shares[index]),
                share,
                trouble: None,
                is_slow_in_use: slow_in_use[index],
            }
        };
        let mut servers: Vec<_> = servers.into_iter().enumerate().map(row).collect();
        diagnosis::diagnose(&mut servers, now);
        Self { row: PoolRow { tone: diagnosis::pool_tone(&servers), view, figures }, servers }
    }
}

/// For each server, whether it is slow and gets requests because no server is healthy.
fn slow_in_use(servers: &[ServerView], is_slow: impl Fn(&ServerId) -> bool) -> Vec<bool> {
    let has_weight = |server: &ServerView| !server.weight.is_zero();
    let has_healthy = servers.iter().any(|it| it.state == ServerState::Healthy && has_weight(it));
    servers.iter().map(|it| !has_healthy && has_weight(it) && is_slow(&it.id)).collect()
}

/// The slow servers that are in use share the requests as healthy servers would.
fn shares(pool: &PoolView, servers: &[ServerView], slow_in_use: &[bool]) -> Option<Vec<f64>> {
    if !slow_in_use.contains(&true) {
        return expected_shares(pool, servers);
    }
    let servers = servers.iter().zip(slow_in_use).map(|(server, &is_in_use)| ServerView {
        state: if is_in_use { ServerState::Healthy } else { server.state },
        ..server.clone()
    });
    expected_shares(pool, &Vec::from_iter(servers))
}

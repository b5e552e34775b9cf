//! One pool in a frame: its servers, each with its traffic share and its diagnosis.

use lb_core::{
    model::{PoolView, ServerView, Timestamp},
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
        now: Timestamp,
    ) -> Self {
        let figures = rates.combined(servers.iter().map(|server| &server.id));
        let shares = expected_shares(&view, &servers);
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
            }
        };
        let mut servers: Vec<_> = servers.into_iter().enumerate().map(row).collect();
        diagnosis::diagnose(&mut servers, now);
        Self { row: PoolRow { tone: diagnosis::pool_tone(&servers), view, figures }, servers }
    }
}

//! One pool in a frame: its servers, each with its traffic share and its diagnosis.

use lb_core::{
    model::{PoolView, ServerView, Timestamp},
    upstream::expected_shares,
};

use super::{diagnosis, rates::Rates};
use crate::dashboard::data::{PoolRow, Row};

pub struct Pool {
    pub row: PoolRow,
    /// In the order of joining.
    pub servers: Vec<Row>,
}

impl Pool {
    pub(super) fn new(
        servers: Vec<ServerView>,
        view: PoolView,
        rates: &Rates,
        now: Timestamp,
    ) -> Self {
        let figures = rates.together(servers.iter().map(|server| &server.id));
        let dues = expected_shares(&view, &servers);
        let row = |(index, view): (usize, ServerView)| {
            let own = rates.figures(&view.id);
            let share = (figures.requests > 0)
                .then(|| f64::from(own.requests) / f64::from(figures.requests));
            Row {
                view,
                figures: own,
                due: dues.as_ref().map(|dues| dues[index]),
                share,
                trouble: None,
            }
        };
        let mut servers: Vec<_> = servers.into_iter().enumerate().map(row).collect();
        diagnosis::diagnose(&mut servers, now);
        Self { row: PoolRow { tone: diagnosis::pool_tone(&servers), view, figures }, servers }
    }
}

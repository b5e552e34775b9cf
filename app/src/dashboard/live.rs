//! The page's state.

use std::ops::Deref;

use lb_core::model::Timestamp;
use leptos::{
    prelude::*,
    reactive::graph::{ReactiveNode, ToAnySource},
};

use super::{
    action::Action,
    data::{Changes, Signals},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ConnectionState {
    #[default]
    Connecting,
    Live,
    Lost,
}

/// Leads to the board's parts too.
#[derive(Clone, Copy)]
pub struct Live {
    data: Signals,
    pub connection: RwSignal<ConnectionState>,
    /// Why the last action failed, in the API's words.
    pub failure: RwSignal<Option<String>>,
    /// The action that waits for a yes.
    pub pending_action: RwSignal<Option<Action>>,
    /// The drill being written, which outlasts a look at another page.
    pub draft: RwSignal<Option<String>>,
    /// `now`, changing only once a second.
    pub second: RwSignal<Timestamp>,
    /// The viewer's minutes east of UTC, which the server does not know.
    pub zone: RwSignal<Option<i64>>,
}

impl Deref for Live {
    type Target = Signals;

    fn deref(&self) -> &Signals {
        &self.data
    }
}

impl Live {
    /// On the server, the board's [`Changes`] must be in context.
    pub fn start() -> Self {
        let (data, connection, failure, pending_action, draft, second, zone) = Default::default();
        let live = Self { data, connection, failure, pending_action, draft, second, zone };
        // Made on the server and written into the page, so both sides render the same thing.
        live.receive(
            SharedValue::new(|| use_context::<Changes>().unwrap_or_default()).into_inner(),
        );
        live
    }

    pub fn receive(self, changes: Changes) {
        self.apply(changes);
        let second =
            Timestamp::from_unix_millis(self.now.get_untracked().unix_millis() / 1000 * 1000);
        self.second.maybe_update(|old| std::mem::replace(old, second) != second);
    }

    /// Makes the signals forget their readers, so that a page can stay open for weeks. Those that
    /// are still on the page run again, and so come back.
    pub fn sweep(self) {
        let own = [
            self.connection.to_any_source(),
            self.second.to_any_source(),
            self.zone.to_any_source(),
        ];
        self.sources().iter().chain(&own).for_each(ReactiveNode::mark_dirty);
    }

    pub fn is_live(self) -> bool {
        self.connection.get() == ConnectionState::Live
    }

    pub fn can_act(self) -> bool {
        self.is_live() && !self.setup.read().is_read_only
    }

    /// The value of one key in the page's query.
    pub fn query(self, key: &'static str) -> Memo<String> {
        let location = self.place;
        Memo::new(move |_| location.read().get(key).to_owned())
    }
}

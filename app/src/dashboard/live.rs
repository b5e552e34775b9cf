//! The page's reactive state.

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

/// All the signals of the page. It dereferences to the signals that hold the server's data.
#[derive(Clone, Copy)]
pub struct Live {
    data: Signals,
    pub connection: RwSignal<ConnectionState>,
    /// The API's error message, if the last action failed.
    pub failure: RwSignal<Option<String>>,
    /// The action that is waiting for confirmation.
    pub pending_action: RwSignal<Option<Action>>,
    /// The drill that the viewer is writing. It is kept here so that it survives navigation.
    pub draft: RwSignal<Option<String>>,
    /// The same as `now`, but it changes only once a second.
    pub second: RwSignal<Timestamp>,
    /// The viewer's time zone in minutes east of UTC. The server does not know it.
    pub zone: RwSignal<Option<i64>>,
}

impl Deref for Live {
    type Target = Signals;

    fn deref(&self) -> &Signals {
        &self.data
    }
}

impl Live {
    /// On the server, the page's [`Changes`] must be in the Leptos context.
    pub fn start() -> Self {
        let (data, connection, failure, pending_action, draft, second, zone) = Default::default();
        let live = Self { data, connection, failure, pending_action, draft, second, zone };
        // The server embeds this value in the HTML, so the server and the browser render the same
        // thing.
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

    /// Clears the signals' subscriber lists, which would otherwise grow while a page stays open for
    /// weeks. Subscribers that are still on the page run again, and so subscribe again.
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

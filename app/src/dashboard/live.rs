//! The page's one copy of the overview, and the actions that it can take.

use std::collections::HashMap;

use lb_core::model::ServerId;
use leptos::prelude::*;
use serde_json::Value;

use super::overview::{Overview, Server, Summary};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Connecting,
    Live,
    Lost,
}

#[derive(Clone, Copy)]
pub struct Live {
    pub overview: RwSignal<Overview>,
    pub link: RwSignal<Link>,
    /// Why the last action failed, in the API's words.
    pub failure: RwSignal<Option<String>>,
    /// Each server's index, so that a row finds its own without a search.
    places: Memo<HashMap<ServerId, usize>>,
}

impl Live {
    pub fn start() -> Self {
        // Made on the server and written into the page, so both sides render the same thing.
        let first = SharedValue::new(|| use_context::<Overview>().unwrap_or_default());
        let overview = RwSignal::new(first.into_inner());
        let places = Memo::new(move |_| {
            let place = |(index, server): (usize, &Server)| (server.view.id.clone(), index);
            overview.read().servers.iter().enumerate().map(place).collect()
        });
        let live = Self {
            overview,
            link: RwSignal::new(Link::Connecting),
            failure: RwSignal::new(None),
            places,
        };
        #[cfg(feature = "hydrate")]
        super::browser::follow(live);
        live
    }

    pub fn is_live(self) -> bool {
        self.link.get() == Link::Live
    }

    /// A part of the summary, which touches the page only when that part changes.
    pub fn summary<T: PartialEq + Send + Sync + 'static>(
        self,
        part: impl Fn(&Summary) -> T + Send + Sync + 'static,
    ) -> Memo<T> {
        Memo::new(move |_| part(&self.overview.read().summary))
    }

    pub fn server(self, id: &ServerId) -> Option<Server> {
        let place = *self.places.read().get(id)?;
        self.overview.read().servers.get(place).cloned()
    }

    /// Calls the admin API. Its effect comes back over the socket, like any other change.
    pub fn call(self, method: &'static str, path: String, body: Value) {
        self.failure.set(None);
        #[cfg(feature = "hydrate")]
        super::browser::call(self, method, path, body);
        #[cfg(not(feature = "hydrate"))]
        let _ = (method, path, body);
    }
}

//! The address that the browser shows.

use leptos::prelude::location;

/// The page's path and query.
pub fn address() -> String {
    location().pathname().unwrap_or_default() + &location().search().unwrap_or_default()
}

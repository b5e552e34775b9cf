//! The map of a request that has been answered, kept to hold the next reply's fields.
//!
//! hyper uses a reply's map for the connection's next request, so in the end none is allocated.

use std::cell::Cell;

use http::HeaderMap;

/// A larger map takes longer to clear than a new one takes to make.
const MOST_ROOM: usize = 48;

thread_local! {
    static SPARE: Cell<HeaderMap> = Cell::default();
}

pub(crate) fn keep(mut map: HeaderMap) {
    if map.capacity() <= MOST_ROOM {
        map.clear();
        SPARE.set(map);
    }
}

/// It is empty.
pub(crate) fn take() -> HeaderMap {
    SPARE.take()
}

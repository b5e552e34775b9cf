//! Keeps the `HeaderMap` of a finished request, to reuse it for the next response.
//!
//! hyper in turn reuses a response's map for the connection's next request. So a busy worker
//! allocates no maps.

use std::cell::Cell;

use http::HeaderMap;

/// Clearing a larger map takes longer than allocating a new one.
const MAX_CAPACITY: usize = 48;

thread_local! {
    static SPARE: Cell<HeaderMap> = Cell::default();
}

pub(crate) fn keep(mut map: HeaderMap) {
    if map.capacity() <= MAX_CAPACITY {
        map.clear();
        SPARE.set(map);
    }
}

/// Returns an empty map.
pub(crate) fn take() -> HeaderMap {
    SPARE.take()
}

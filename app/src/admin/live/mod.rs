//! What keeps dashboards and scripts current.
//!
//! One frame is built for all viewers, a few times a second whatever the traffic. Each gets the
//! latest rather than a queue of changes, so a slow one costs no memory and simply skips frames.

mod diagnosis;
mod feed;
mod flow;
mod frame;
mod lab;
pub mod page_data;
mod pool;
mod rates;
pub mod socket;
mod stream;
mod table;
mod verdict;

pub use feed::Feed;

//! Live updates for dashboards and scripts.
//!
//! One frame (a snapshot of all pools and servers) is built for all viewers, a few times a second
//! whatever the traffic. A viewer gets the latest frame rather than a queue of changes, so a slow
//! viewer skips frames and costs no memory.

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

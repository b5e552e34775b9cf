//! Helpers for the system tests: balancer processes, backends, clients and waits.

mod backend;
mod balancer;
pub mod gunicorn;
pub mod http1;
pub mod http2;
pub mod load;
#[path = "../../../../lb-core/tests/support/postgres.rs"]
mod postgres;
pub mod raw_http2;
mod test_dir;
pub mod tls;
mod upgradable;

use std::time::{Duration, Instant};

pub use backend::{Backend, Port};
pub use balancer::{Balancer, FAST_PROBES};
pub use postgres::Postgres;
pub use test_dir::TestDir;
pub use upgradable::UpgradableBalancer;

/// The `steelyard` binary under test.
pub const PROGRAM: &str = env!("CARGO_BIN_EXE_steelyard");

/// How long any wait may last before the test fails. A passing test needs far less.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub async fn with_timeout<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(WAIT_TIMEOUT, work).await.expect("timed out")
}

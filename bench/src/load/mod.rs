//! The load generators. Any error or unexpected reply fails the run.

mod connection;
pub mod paced;
pub mod wrk;

pub use connection::Connection;
use futures_util::future::try_join_all;

use crate::{Result, origin::Reply};

pub const CONNECTIONS: usize = 64;

pub async fn connect(port: u16, count: usize) -> Result<Vec<Connection>> {
    try_join_all((0..count).map(|_| Connection::open(port))).await
}

/// Sends `times` requests in sequence on each connection. The connections run concurrently.
pub async fn fetch_on_each(clients: &mut [Connection], reply: Reply, times: usize) -> Result<()> {
    let fetch = async |client: &mut Connection| {
        for _ in 0..times {
            client.fetch(reply).await?;
        }
        Result::Ok(())
    };
    try_join_all(clients.iter_mut().map(fetch)).await.map(drop)
}

/// Makes the proxy open its upstream connections and touch the memory that it needs.
pub async fn warm_up(port: u16, reply: Reply) -> Result<()> {
    fetch_on_each(&mut connect(port, CONNECTIONS).await?, reply, 50).await
}

//! The soak's clients. They check every reply.

use std::time::Duration;

use bench::Result;
use futures_util::{SinkExt, StreamExt, future::join_all, stream};
use reqwest::{Client, RequestBuilder};
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::{
    connect_async,
    tungstenite::{Message, client::IntoClientRequest},
};

use crate::{audit::Audit, balancer::Balancer, download::download, streaming};

/// A long exchange can meet several stalls in a row.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(60);
const ARRIVAL_INTERVAL: Duration = Duration::from_millis(200);
const EXCHANGE_INTERVAL: Duration = Duration::from_millis(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Get,
    /// The body has up to 100 KB, so only some bodies fit the retry buffer.
    Post,
    NewConnection,
    /// These are sent at a fixed rate. During a stall, every other client is waiting for a reply.
    Paced,
    Download,
    Stream,
    WebSocket,
    /// The client hangs up in the middle of a stream.
    Abandoned,
}

const CLIENTS: [(Kind, usize); 7] = {
    use Kind::*;
    [
        (Get, 24),
        (Post, 8),
        (NewConnection, 4),
        (Download, 4),
        (Stream, 16),
        (WebSocket, 16),
        (Abandoned, 2),
    ]
};

pub async fn send(balancer: &Balancer, audit: &Audit, end: Instant) -> Result<()> {
    let client = &Client::builder().no_proxy().build()?;
    let kinds = CLIENTS.into_iter().flat_map(|(kind, count)| std::iter::repeat_n(kind, count));
    let run = async |kind| {
        let (id, start_time) = (audit.begin_exchange(kind), Instant::now());
        let outcome = timeout(EXCHANGE_TIMEOUT, exchange(client, &balancer.proxy, kind, id)).await;
        if let Err(error) = outcome.unwrap_or_else(|late| Err(late.into())) {
            audit.record_failure(id, start_time, format!("{error:?}"));
        }
    };
    let clients = join_all(kinds.map(async |kind| {
        while Instant::now() < end {
            run(kind).await;
            sleep(EXCHANGE_INTERVAL).await;
        }
    }));
    let arrivals = stream::unfold((), async |()| {
        sleep(ARRIVAL_INTERVAL).await;
        (Instant::now() < end).then_some((Kind::Paced, ()))
    });
    let paced = arrivals.for_each_concurrent(None, &run);
    tokio::join!(clients, paced, browse_dashboard(balancer, end)).2
}

async fn exchange(client: &Client, proxy: &str, kind: Kind, id: usize) -> Result<()> {
    let send = async |request: RequestBuilder| {
        request.header("x-request-id", id).send().await?.error_for_status()
    };
    let (page, stream) =
        (format!("http://{proxy}/page/{id}"), format!("http://{proxy}{}", streaming::STREAM_PATH));
    let (request, start) = match kind {
        Kind::Get => (client.get(page), "hello from ".to_owned()),
        Kind::Post => {
            (client.post(page).body(vec![b'x'; id * 7919 % 100_000]), "hello from ".to_owned())
        }
        Kind::NewConnection | Kind::Paced => {
            (client.get(page).header("connection", "close"), "hello from ".to_owned())
        }
        Kind::Stream => (client.get(stream), streaming::EVENT.repeat(streaming::EVENTS)),
        Kind::Abandoned => return Ok(send(client.get(stream)).await?.chunk().await.map(drop)?),
        Kind::Download => return download(proxy, id).await,
        Kind::WebSocket => return websocket_echo(proxy, id).await,
    };
    let body = send(request).await?.text().await?;
    if body.starts_with(&start) { Ok(()) } else { Err(format!("the body was {body:?}").into()) }
}

async fn websocket_echo(proxy: &str, id: usize) -> Result<()> {
    let mut request = format!("ws://{proxy}{}", streaming::WEBSOCKET_PATH).into_client_request()?;
    request.headers_mut().insert("x-request-id", id.into());
    let (mut socket, _) = connect_async(request).await?;
    for round in 0..streaming::EVENTS {
        let message = Message::binary(vec![round as u8; 1 + round * 500]);
        socket.send(message.clone()).await?;
        if socket.next().await.transpose()? != Some(message) {
            return Err("the echo was missing or wrong".into());
        }
        sleep(streaming::EVENT_INTERVAL).await;
    }
    Ok(socket.close(None).await?)
}

/// Acts as a dashboard that moves from page to page, and opens a new socket for each page.
async fn browse_dashboard(balancer: &Balancer, end: Instant) -> Result<()> {
    let pages = ["/", "/pools/default", "/requests", "/events"].into_iter().cycle();
    for page in pages.take_while(|_| Instant::now() < end) {
        let (pid, viewed) = (balancer.pid(), view_page(&balancer.admin, page).await);
        // An upgrade closes the dashboards' sockets, so that they connect to the new process.
        if viewed.is_err() && balancer.settled_pid().await == pid {
            return viewed;
        }
    }
    Ok(())
}

async fn view_page(admin: &str, page: &str) -> Result<()> {
    let (mut socket, _) = connect_async(format!("ws://{admin}/ws?page={page}")).await?;
    for _ in 0..10 {
        timeout(EXCHANGE_TIMEOUT, socket.next())
            .await?
            .ok_or("a dashboard's socket was closed")??;
    }
    Ok(())
}

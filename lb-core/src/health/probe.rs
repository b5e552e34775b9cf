//! One probe, over the network.

use std::io;

use reqwest::{Client, Response, redirect};
use tokio::net::TcpStream;

use super::Probe;
use crate::{
    io_fault,
    model::{HealthPolicy, HttpProbe, ProbeKind, ServerUrl, quoted},
};

/// How much of a reply is searched for `body_contains` and `json`.
const BODY_LIMIT: usize = 64 * 1024;

pub(super) fn client() -> reqwest::Result<Client> {
    Client::builder()
        .user_agent(concat!("steelyard-probe/", env!("CARGO_PKG_VERSION")))
        .no_proxy()
        .redirect(redirect::Policy::none())
        // A kept connection would pass for a server that accepts no new ones.
        .pool_max_idle_per_host(0)
        .build()
}

pub(super) async fn probe(client: &Client, url: &ServerUrl, policy: &HealthPolicy) -> Probe {
    let exchange = async {
        match policy.kind {
            ProbeKind::Http => {
                request(client, url, &policy.http).await.unwrap_or_else(http_failure)
            }
            // With checks off, only a server that has refused a request is probed.
            ProbeKind::Tcp | ProbeKind::Off => match TcpStream::connect(url.authority()).await {
                Ok(_) => Probe::Pass,
                Err(error) => socket_failure(&error),
            },
        }
    };
    let outcome = tokio::time::timeout(policy.timeout, exchange).await;
    outcome.unwrap_or_else(|_| Probe::Fail(io_fault::no_answer_in(policy.timeout)))
}

async fn request(client: &Client, url: &ServerUrl, check: &HttpProbe) -> reqwest::Result<Probe> {
    let mut request = client.request(check.method.get().clone(), format!("{url}{}", check.path));
    for (name, value) in check.headers.iter() {
        request = request.header(name, value);
    }
    let response = request.send().await?;
    let status = response.status().as_u16();
    if !check.statuses.contains(status) {
        return Ok(Probe::Fail(format!("status {status}")));
    }
    if check.body_contains.is_none() && check.json.is_none() {
        return Ok(Probe::Pass);
    }
    Ok(body_mismatch(check, &read_start(response).await?).map_or(Probe::Pass, Probe::Fail))
}

async fn read_start(mut response: Response) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() < BODY_LIMIT
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    body.truncate(BODY_LIMIT);
    Ok(body)
}

fn body_mismatch(check: &HttpProbe, body: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(body);
    let within = if body.len() == BODY_LIMIT { " in its first 64 KiB" } else { "" };
    if let Some(wanted) = check.body_contains.as_ref().filter(|wanted| !text.contains(*wanted)) {
        return Some(format!("body lacks {}{within}", quoted(wanted)));
    }
    let fields = check.json.as_ref()?;
    match serde_json::from_str(text.trim_start_matches('\u{feff}')) {
        Ok(reply) => fields.mismatch(&reply),
        Err(_) => Some(format!("body is not JSON{within}")),
    }
}

fn http_failure(error: reqwest::Error) -> Probe {
    match io_fault::behind(&error) {
        Some(socket) => socket_failure(socket),
        None => Probe::Fail("no valid HTTP reply".to_owned()),
    }
}

fn socket_failure(error: &io::Error) -> Probe {
    if io_fault::is_local(error) { Probe::NotSent } else { Probe::Fail(io_fault::describe(error)) }
}

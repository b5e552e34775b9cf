//! `steelyard watch`: events from `/ws`, with none missed across a restart or an upgrade.

use std::time::Duration;

use axum::http::header::AUTHORIZATION;
use futures_util::StreamExt;
use lb_core::model::Event;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, client::IntoClientRequest},
};

use super::{
    api::{Api, ApiError, ClientArgs, Stream},
    failure::Failure,
    output::{print_error, print_line, sanitize},
};
use crate::admin::Role;

/// The balancer sends several messages a second, so this much silence means that it is gone.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

type Socket = WebSocketStream<Stream>;

#[derive(Deserialize)]
struct Message {
    /// These are not parsed as [`Event`]s yet, because a newer balancer may send unknown kinds.
    events: Vec<Value>,
}

pub async fn run(ClientArgs { json, connection }: ClientArgs) -> Result<(), Failure> {
    let (api, mut seen) = (connection.acting_as(Role::Reader), None);
    let mut socket = connect(&api, seen).await?;
    loop {
        while let Ok(Some(Ok(message))) = timeout(READ_TIMEOUT, socket.next()).await {
            let message = serde_json::from_slice::<Message>(&message.into_data());
            for event in message.map(|message| message.events).unwrap_or_default() {
                seen = event["seq"].as_u64().or(seen);
                let line = match Event::deserialize(&event) {
                    Ok(known) if !json => format!("{}  {}", known.at, sanitize(&known)),
                    _ => event.to_string(),
                };
                if !print_line(line) {
                    return Ok(());
                }
            }
        }
        socket = reconnect(&api, seen).await?;
    }
}

async fn reconnect(api: &Api, seen: Option<u64>) -> Result<Socket, ApiError> {
    let mut has_warned = false;
    loop {
        match connect(api, seen).await {
            Err(ApiError::Unreachable { cause, .. }) if !has_warned => {
                print_error("warning", format!("the balancer is away ({cause}); waiting for it"));
                has_warned = true;
            }
            Err(ApiError::Unreachable { .. }) => {}
            outcome => return outcome,
        }
        sleep(RETRY_INTERVAL).await;
    }
}

async fn connect(api: &Api, seen: Option<u64>) -> Result<Socket, ApiError> {
    let after = seen.map(|seq| format!("&after={seq}")).unwrap_or_default();
    let url = format!("ws://{}/ws?events_only=true{after}", api.admin().authority());
    let mut request = url.into_client_request().map_err(|error| api.unreachable(error))?;
    let bearer = api.token()?.and_then(|token| format!("Bearer {}", token.reveal()).parse().ok());
    request.headers_mut().extend(bearer.map(|bearer| (AUTHORIZATION, bearer)));
    match timeout(READ_TIMEOUT, client_async(request, api.connect().await?))
        .await
        .map_err(|error| api.unreachable(error))?
    {
        Ok((socket, _)) => Ok(socket),
        Err(Error::Http(reply)) => {
            Err(api.refusal("/ws", reply.status(), reply.body().as_deref().unwrap_or_default()))
        }
        Err(error) => Err(api.unreachable(error)),
    }
}

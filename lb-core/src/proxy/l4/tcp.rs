//! One TCP connection, passed to one server as it is.

use std::{future::poll_fn, rc::Rc, task::Poll};

use http::StatusCode;
use tokio::time::Instant;

use super::{
    ConnectRetry,
    half_pipe::{End, HalfPipe},
};
use crate::{
    config::{ProxyProtocol, Stream},
    net::socket::Socket,
    proxy::{
        connector::Dial,
        downstream::Client,
        idle_timer::IdleTimer,
        telemetry::recorder::{RequestRecorder, ResponseRecorder},
    },
    upstream::InFlight,
};

pub(crate) async fn serve(client: Rc<Client>, socket: Socket, stream: &Stream) {
    // Boxed, so that a connection does not carry its size for as long as it lasts.
    let Some((server, _hold, mut receipt)) = Box::pin(find_server(&client, stream)).await else {
        return;
    };
    let (mut up, mut down, timer) =
        (HalfPipe::new(&socket, &server), HalfPipe::new(&server, &socket), IdleTimer::new());
    timer.set_timeout(Some(stream.idle_timeout()));
    let counters = &client.worker.counters;
    poll_fn(|context| {
        let (received, sent) = (up.advance(context, &down), down.advance(context, &up));
        counters.bytes_received.add(received);
        counters.bytes_sent.add(sent);
        receipt.sent(sent);
        match (up.end, down.end) {
            (Some(End::Reset), _) | (_, Some(End::Reset)) | (Some(_), Some(_)) => Poll::Ready(()),
            _ => {
                if received + sent > 0 {
                    timer.touch();
                }
                timer.poll_timeout(context)
            }
        }
    })
    .await;
}

async fn find_server(
    client: &Rc<Client>,
    stream: &Stream,
) -> Option<(Socket, InFlight, ResponseRecorder)> {
    let (worker, recorder) =
        (&client.worker, RequestRecorder::of_stream(&client.worker, client.address, "TCP"));
    let mut search = ConnectRetry {
        worker,
        pool: &stream.pool,
        client: client.address,
        recorder: &recorder,
        tried: Vec::new(),
    };
    let found = search.find(async |pool, backend| {
        let (forwarding, began) = (pool.forwarding(), Instant::now());
        let client = (forwarding.send_proxy != ProxyProtocol::Off).then_some(client);
        let dial = Dial {
            backend,
            within: forwarding.timeouts.connect,
            client,
            write_batch: &worker.write_batch,
        };
        Ok((dial.bare().await?.0, began))
    });
    let ((server, began), mut hold) =
        found.await.inspect_err(|&refusal| search.refuse(refusal)).ok()?;
    let now = Instant::now();
    hold.answered(StatusCode::OK, now - began, now);
    hold.succeeded();
    let receipt = recorder.answered(StatusCode::OK, Ok(hold.backend()), now);
    Some((server, hold, receipt))
}

//! Passes one TCP connection to one server, byte for byte.

use std::{future::poll_fn, rc::Rc, task::Poll};

use http::StatusCode;
use tokio::time::Instant;

use super::{
    L4Server,
    connect_retry::ConnectRetry,
    half_pipe::{End, HalfPipe},
};
use crate::{
    config::{ProxyProtocol, Stream},
    net::socket::Socket,
    proxy::{
        client::Client,
        connector::Target,
        idle_timer::IdleTimer,
        telemetry::{RequestRecorder, ResponseRecorder},
    },
    upstream::InFlight,
};

pub(in crate::proxy) async fn serve(
    server: &L4Server,
    client: Rc<Client>,
    downstream: Socket,
    stream: &Stream,
) {
    // Boxed, so that the future of a long-lived connection stays small.
    let Some((upstream, _in_flight, mut recorder)) =
        Box::pin(connect(server, &client, stream)).await
    else {
        return;
    };
    let mut up = HalfPipe::new(&downstream, &upstream, &server.shutdown);
    let mut down = HalfPipe::new(&upstream, &downstream, &server.shutdown);
    recorder.expect_body(None);
    let timer = IdleTimer::new();
    timer.set_timeout(Some(stream.idle_timeout()));
    let counters = &server.telemetry.counters;
    poll_fn(|context| {
        let (received, sent) = (up.advance(context, &down), down.advance(context, &up));
        counters.bytes_received.add(received);
        counters.bytes_sent.add(sent);
        recorder.sent(sent);
        match down.end {
            Some(End::Closed) => recorder.finish(),
            Some(End::Reset) => recorder.log_error("The server reset the connection."),
            Some(End::WriteFailed) | None => {}
        }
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
    // An idle timeout is an ordinary end, unless the client has stopped reading.
    if down.end.is_none() && up.end != Some(End::Reset) && !down.has_undelivered() {
        recorder.finish();
    }
}

async fn connect(
    server: &L4Server,
    client: &Rc<Client>,
    stream: &Stream,
) -> Option<(Socket, InFlight, ResponseRecorder)> {
    let recorder = RequestRecorder::for_stream(&server.telemetry, client.peer.address, "TCP");
    let mut retry = ConnectRetry::new(server, &stream.pool, client.peer.address, &recorder);
    let connected = retry.connect(async |pool, backend| {
        let (forwarding, began) = (pool.forwarding(), Instant::now());
        let target = Target {
            backend,
            other_requests: 0,
            connect_timeout: forwarding.timeouts.connect,
            proxy_header_for: (forwarding.send_proxy != ProxyProtocol::Off).then_some(client),
            private_to: None,
            is_for_sign_in: false,
        };
        Ok((server.connector.connect_tcp(&target).await?, began))
    });
    let ((socket, began), mut in_flight) =
        connected.await.inspect_err(|&error| retry.record_rejection(error)).ok()?;
    let now = Instant::now();
    in_flight.answered(StatusCode::OK, now - began, now);
    in_flight.succeeded();
    let recorder = recorder.server_response(StatusCode::OK, in_flight.backend(), now);
    Some((socket, in_flight, recorder))
}

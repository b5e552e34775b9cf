//! One TCP connection, passed to one server as it is.

use std::{future::poll_fn, rc::Rc, task::Poll};

use http::StatusCode;
use tokio::time::Instant;

use super::{
    Search,
    half_pipe::{End, Lane},
};
use crate::{
    config::{ProxyProtocol, Stream},
    net::socket::Wire,
    proxy::{
        connector::Dial,
        downstream::Client,
        idle_timer::Vigil,
        telemetry::recorder::{Receipt, Trace},
    },
    upstream::InFlight,
};

pub(crate) async fn serve(client: Rc<Client>, wire: Wire, stream: &Stream) {
    // Boxed, so that a connection does not carry its size for as long as it lasts.
    let Some((server, _hold, mut receipt)) = Box::pin(find_server(&client, stream)).await else {
        return;
    };
    let (mut up, mut down, vigil) =
        (Lane::new(&wire, &server), Lane::new(&server, &wire), Vigil::new());
    vigil.set_patience(Some(stream.idle_timeout()));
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
                    vigil.touch();
                }
                vigil.poll_patience(context)
            }
        }
    })
    .await;
}

async fn find_server(client: &Rc<Client>, stream: &Stream) -> Option<(Wire, InFlight, Receipt)> {
    let (worker, trace) = (&client.worker, Trace::of_stream(&client.worker, client.address, "TCP"));
    let mut search = Search {
        worker,
        pool: &stream.pool,
        client: client.address,
        trace: &trace,
        tried: Vec::new(),
    };
    let found = search.find(async |pool, backend| {
        let (forwarding, began) = (pool.forwarding(), Instant::now());
        let client = (forwarding.send_proxy != ProxyProtocol::Off).then_some(client);
        let dial =
            Dial { backend, within: forwarding.timeouts.connect, client, outbox: &worker.outbox };
        Ok((dial.bare().await?.0, began))
    });
    let ((server, began), mut hold) =
        found.await.inspect_err(|&refusal| search.refuse(refusal)).ok()?;
    let now = Instant::now();
    hold.answered(StatusCode::OK, now - began, now);
    hold.succeeded();
    let receipt = trace.answered(StatusCode::OK, Ok(hold.backend()), now);
    Some((server, hold, receipt))
}

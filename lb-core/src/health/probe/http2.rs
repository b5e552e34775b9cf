//! A probe over HTTP/2.

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http2::handshake;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::task::AbortOnDropHandle;

use super::{BoxError, Connection};

/// Returns the status and the start of the body. `wanted` gives the number of body bytes that are
/// needed for a status.
pub(super) async fn send_request(
    stream: impl Connection,
    request: Request<()>,
    wanted: impl Fn(StatusCode) -> usize,
) -> Result<(StatusCode, Vec<u8>), BoxError> {
    let (mut sender, driver) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(driver));
    let mut reply = sender.send_request(request.map(|()| Empty::<Bytes>::new())).await?;
    let mut body = Vec::new();
    while body.len() < wanted(reply.status())
        && let Some(frame) = reply.body_mut().frame().await
    {
        body.extend(frame?.into_data().unwrap_or_default());
    }
    Ok((reply.status(), body))
}

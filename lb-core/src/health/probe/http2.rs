//! A probe over HTTP/2.

use std::error::Error;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, client::conn::http2::handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::task::AbortOnDropHandle;

use super::{BoxError, Connection};
use crate::net::error;

/// A response whose body has not been read. Dropping it closes the connection.
pub(super) struct Reply {
    pub response: Response<Incoming>,
    _connection: AbortOnDropHandle<hyper::Result<()>>,
}

impl Reply {
    pub async fn to(stream: impl Connection, request: Request<Bytes>) -> Result<Self, BoxError> {
        let (mut sender, driver) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(driver));
        Ok(Self { response: sender.send_request(request.map(Full::new)).await?, _connection })
    }

    /// Reads until there are `wanted` bytes or the body ends. Returns them with any trailers.
    pub async fn read(&mut self, wanted: usize) -> Result<(Vec<u8>, HeaderMap), BoxError> {
        let (mut body, mut trailers) = (Vec::new(), HeaderMap::new());
        while body.len() < wanted
            && let Some(frame) = self.response.body_mut().frame().await
        {
            match frame?.into_data() {
                Ok(data) => body.extend(data),
                Err(frame) => trailers = frame.into_trailers().unwrap_or_default(),
            }
        }
        Ok((body, trailers))
    }
}

/// Returns the status and the start of the body. `wanted` gives the number of body bytes that are
/// needed for a status.
pub(super) async fn send_request(
    stream: impl Connection,
    request: Request<()>,
    wanted: impl Fn(StatusCode) -> usize,
) -> Result<(StatusCode, Vec<u8>), BoxError> {
    let mut reply = Reply::to(stream, request.map(|()| Bytes::new())).await?;
    let status = reply.response.status();
    Ok((status, reply.read(wanted(status)).await?.0))
}

/// Whether the server read the request and reset its stream. `REFUSED_STREAM` does not count,
/// because it says that the server is taking no requests.
pub(super) fn was_reset_by_server(failure: &(dyn Error + 'static)) -> bool {
    error::find_source::<h2::Error>(failure).is_some_and(|cause| {
        cause.is_remote() && cause.is_reset() && cause.reason() != Some(h2::Reason::REFUSED_STREAM)
    })
}

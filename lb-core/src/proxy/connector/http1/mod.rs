//! An HTTP/1.1 connection to a server, driven by the task of the request that is using it.
//!
//! hyper's client is not used, for two reasons. It needs a second task and three channels for each
//! request. And it discards an early response if a write fails.

mod read;
mod send;

use std::{
    future::poll_fn,
    io,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, Method, Response};
use hyper::body::Body;
use tokio::{io::AsyncWriteExt, task::spawn_local};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    http::{
        codec::{self, Decoder, Framing, ParseError},
        spare_map,
    },
    net::socket::Socket,
    proxy::{
        body::{BoxedBody, NextFrame},
        connector::{SendError, dial::ConnectionInfo},
    },
};

/// A head buffer that has grown beyond this size is freed after the request.
const MAX_KEPT_HEAD_BYTES: usize = 4096;

pub(super) struct Connection {
    pub info: ConnectionInfo,
    reader: Reader,
    /// The whole request was written before the response head arrived.
    has_sent_all: bool,
    /// The task that sends the rest of a body after the server has already responded.
    late_upload: Option<AbortOnDropHandle<()>>,
    /// The buffer for request heads. It is kept between requests to save an allocation.
    head: Vec<u8>,
    framing: Framing,
}

struct Reader {
    socket: Socket,
    input: Bytes,
    /// The hop-by-hop headers of the latest response.
    hop_headers: HeaderMap,
}

impl Connection {
    pub fn new(socket: Socket, info: ConnectionInfo) -> Box<Self> {
        Box::new(Self {
            info,
            reader: Reader { socket, input: Bytes::new(), hop_headers: HeaderMap::new() },
            has_sent_all: true,
            late_upload: None,
            head: Vec::new(),
            framing: Framing::CLOSED,
        })
    }

    /// The empty buffer into which the caller writes the next request head.
    pub fn head_buffer(&mut self) -> &mut Vec<u8> {
        self.head.clear();
        &mut self.head
    }

    /// Sends the head in [`Self::head_buffer`] and `body`. Returns the head of the final response.
    ///
    /// A server may respond and close while the request is still being sent. So a failed write is not
    /// an error by itself: the read then gets either the response or the end of the stream.
    pub async fn send(
        &mut self,
        method: &Method,
        body: BoxedBody,
        on_interim: &dyn Fn(Response<()>),
    ) -> Result<Response<()>, SendError> {
        let mut response = if body.is_end_stream() {
            self.has_sent_all = self.reader.socket.write_all(&self.head).await.is_ok();
            self.reader.read_final_head(on_interim).await?
        } else {
            Box::pin(self.send_with_body(body, on_interim)).await?
        };
        self.framing = Framing::take(method, &mut response, &self.reader.hop_headers)?;
        Ok(response)
    }

    async fn send_with_body(
        &mut self,
        body: BoxedBody,
        on_interim: &dyn Fn(Response<()>),
    ) -> Result<Response<()>, SendError> {
        self.has_sent_all = false;
        let mut writer = self.reader.socket.clone();
        let mut sending =
            Box::pin(send::request(writer.clone(), std::mem::take(&mut self.head), body));
        let mut reading = std::pin::pin!(self.reader.read_final_head(on_interim));
        // Reading comes first, so that a body that waits for 100 Continue sees it in the same poll.
        tokio::select! {
            biased;
            response = reading.as_mut() => {
                // The body needs its own task, because the response is polled only as the client reads.
                let rest = async move {
                    if sending.await.is_err() {
                        // Tell the server that no more will come.
                        let _ = writer.shutdown().await;
                    }
                };
                self.late_upload = Some(AbortOnDropHandle::new(spawn_local(rest)));
                return response;
            }
            sent = sending.as_mut() => match sent {
                Ok(()) => self.has_sent_all = true,
                Err(send::WriteError::Socket) => {}
                Err(send::WriteError::Body) => return Err(SendError::BadBody),
            }
        }
        reading.await
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let broken = |why: &str| Poll::Ready(Some(Err(why.into())));
        loop {
            match self.framing.decoder.decode(&mut self.reader.input) {
                Ok(Some(frame)) => return Poll::Ready(Some(Ok(frame))),
                Ok(None) if self.is_end_stream() => return Poll::Ready(None),
                Ok(None) => {}
                Err(ParseError) => return broken("the server garbled its body"),
            }
            match ready!(self.reader.poll_fill(context)) {
                Ok(1..) => {}
                Ok(0) if self.framing.decoder == Decoder::UntilClose => {
                    self.framing.decoder = Decoder::Done
                }
                _ => return broken("the server broke off its body"),
            }
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.framing.decoder == Decoder::Done
    }

    pub async fn wait_until_sent(&mut self) {
        if let Some(upload) = &mut self.late_upload {
            let _ = upload.await;
            self.late_upload = None;
        }
    }

    /// Frees what the last request needed. Returns whether the connection can carry another.
    pub fn reset_for_reuse(&mut self) -> bool {
        let is_clean = self.is_end_stream() && std::mem::take(&mut self.reader.input).is_empty();
        self.reader.hop_headers.clear();
        if self.head.capacity() > MAX_KEPT_HEAD_BYTES {
            self.head = Vec::new();
        }
        is_clean && self.framing.keeps_alive && self.has_sent_all && self.reader.socket.is_flushed()
    }

    pub fn keep_alive_timeout(&self) -> Option<Duration> {
        self.framing.keep_alive_timeout
    }

    /// False if the server has closed the connection, or sent bytes that no request asked for.
    pub fn is_idle(&self) -> bool {
        self.reader.socket.is_idle()
    }

    /// After a 101, returns the socket and the bytes that the server has already sent on it.
    pub fn into_upgraded(self) -> Option<(Socket, Bytes)> {
        self.has_sent_all.then_some((self.reader.socket, self.reader.input))
    }
}

impl Reader {
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        read::poll_more(&mut self.socket, context, &mut self.input)
    }

    async fn read_final_head(
        &mut self,
        on_interim: &dyn Fn(Response<()>),
    ) -> Result<Response<()>, SendError> {
        let mut on_close = SendError::Closed;
        loop {
            poll_fn(|context| self.poll_fill(context))
                .await
                .ok()
                .filter(|&read| read > 0)
                .ok_or(on_close)?;
            on_close = SendError::Aborted;
            while let Some(response) =
                codec::parse_head(&mut self.input, &mut self.hop_headers, spare_map::take)?
            {
                if !codec::is_interim(&response) {
                    return Ok(response);
                }
                on_interim(response);
            }
        }
    }
}

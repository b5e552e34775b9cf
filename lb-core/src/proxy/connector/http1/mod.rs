//! An HTTP/1.1 connection to a server, driven by the task of the request that is using it.
//!
//! hyper's client needs a task of its own and three channels for each request, and gives up on a
//! reply when a write fails. httparse still does the parsing here.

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
use hyper::body::{Body, Frame};
use tokio::{io::AsyncWriteExt, task::spawn_local};
use tokio_util::task::AbortOnDropHandle;

use super::{Dial, NoReply, dial::Destination};
use crate::{
    config::Protocol,
    http::{
        codec::{self, Decoder, Framing, ParseError},
        spare_map,
    },
    net::socket::Socket,
    proxy::{BodyError, downstream::Interim, pipeline::request_body::RequestBody},
};

/// A connection that has sent a longer head lets go of its buffer.
const USUAL_HEAD: usize = 4096;

/// Dropping it closes it.
pub(super) struct Connection {
    pub to: Destination,
    reader: Reader,
    /// False while a body is being sent, and if that failed or outlasted the reply's head.
    has_sent_all: bool,
    /// The rest of an upload that the server has already answered.
    late_upload: Option<AbortOnDropHandle<()>>,
    /// Kept between requests for its capacity.
    head: Vec<u8>,
    framing: Framing,
}

struct Reader {
    socket: Socket,
    input: Bytes,
    /// Of the latest head.
    hop_fields: HeaderMap,
}

impl Connection {
    pub async fn open(dial: Dial<'_>) -> io::Result<Box<Self>> {
        let (socket, to) = dial.for_http(Protocol::Http1).await?;
        Ok(Box::new(Self {
            to,
            reader: Reader { socket, input: Bytes::new(), hop_fields: HeaderMap::new() },
            has_sent_all: true,
            late_upload: None,
            head: Vec::new(),
            framing: Framing::CLOSED,
        }))
    }

    /// Where the next request's head is to be written.
    pub fn head_buffer(&mut self) -> &mut Vec<u8> {
        self.head.clear();
        &mut self.head
    }

    /// Sends the head and `body`, and returns once the final reply's head has come.
    ///
    /// A server may answer and close while the request is still going out. So a failed write decides
    /// nothing: the reading side gets either the reply or the end of the stream.
    pub async fn exchange(
        &mut self,
        method: &Method,
        body: RequestBody,
        interim: Option<&Interim>,
    ) -> Result<Response<()>, NoReply> {
        let mut response = if body.is_end_stream() {
            self.has_sent_all = self.reader.socket.write_all(&self.head).await.is_ok();
            self.reader.final_head(interim).await?
        } else {
            Box::pin(self.exchange_with_body(body, interim)).await?
        };
        self.framing = Framing::take(method, &mut response, &self.reader.hop_fields)?;
        Ok(response)
    }

    async fn exchange_with_body(
        &mut self,
        body: RequestBody,
        interim: Option<&Interim>,
    ) -> Result<Response<()>, NoReply> {
        self.has_sent_all = false;
        let mut writer = self.reader.socket.clone();
        let mut sending =
            Box::pin(send::request(writer.clone(), std::mem::take(&mut self.head), body));
        let mut reading = std::pin::pin!(self.reader.final_head(interim));
        // Reading comes first, so that a body held for a 100 Continue sees it in the same poll.
        tokio::select! {
            biased;
            response = reading.as_mut() => {
                // A task of its own: the reply is polled only while the client is reading it.
                let rest = async move {
                    if sending.await.is_err() {
                        // Tells the server that no more will come.
                        let _ = writer.shutdown().await;
                    }
                };
                self.late_upload = Some(AbortOnDropHandle::new(spawn_local(rest)));
                return response;
            }
            sent = sending.as_mut() => match sent {
                Ok(()) => self.has_sent_all = true,
                Err(send::Stopped::ByServer) => {}
                Err(send::Stopped::ByClient) => return Err(NoReply::Failed),
            }
        }
        reading.await
    }

    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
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

    pub async fn until_sent(&mut self) {
        if let Some(upload) = &mut self.late_upload {
            let _ = upload.await;
            self.late_upload = None;
        }
    }

    /// Lets go of what the exchange needed, and says whether another may follow.
    pub fn rest(&mut self) -> bool {
        let is_clean = self.is_end_stream() && std::mem::take(&mut self.reader.input).is_empty();
        self.reader.hop_fields.clear();
        if self.head.capacity() > USUAL_HEAD {
            self.head = Vec::new();
        }
        is_clean && self.framing.keeps_alive && self.has_sent_all && self.reader.socket.is_flushed()
    }

    pub fn server_keeps(&self) -> Option<Duration> {
        self.framing.server_keeps
    }

    /// False if the server has closed it or spoken out of turn.
    pub fn is_idle(&self) -> bool {
        self.reader.socket.is_idle()
    }

    /// After a 101: the socket, and what the server has already sent on it.
    pub fn into_tunnel(self) -> Option<(Socket, Bytes)> {
        self.has_sent_all.then_some((self.reader.socket, self.reader.input))
    }
}

impl Reader {
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        read::poll_more(&mut self.socket, context, &mut self.input)
    }

    async fn final_head(&mut self, interim: Option<&Interim>) -> Result<Response<()>, NoReply> {
        let mut on_close = NoReply::Closed;
        loop {
            poll_fn(|context| self.poll_fill(context))
                .await
                .ok()
                .filter(|&read| read > 0)
                .ok_or(on_close)?;
            on_close = NoReply::Failed;
            while let Some(response) =
                codec::parse_head(&mut self.input, &mut self.hop_fields, spare_map::take)?
            {
                if !codec::is_interim(&response) {
                    return Ok(response);
                }
                if let Some(interim) = interim {
                    interim.relay(response);
                }
            }
        }
    }
}

impl From<ParseError> for NoReply {
    fn from(_: ParseError) -> Self {
        Self::ParseError
    }
}

//! An HTTP/1.1 connection to a server, driven by the task of the request that is using it.
//!
//! hyper's client needs a task of its own and three channels for each request, and gives up on a
//! reply when a write fails. httparse still does the parsing here.

mod decode;
mod head;
mod send;

use std::{
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use decode::Decoder;
use http::{Method, Response, StatusCode};
use hyper::body::{Body, Frame};
use tokio::{
    io::AsyncWriteExt,
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    task::spawn_local,
};
use tokio_util::{io::poll_read_buf, task::AbortOnDropHandle};

use super::NoReply;
use crate::{
    net,
    proxy::{BodyError, client::Interim, upload::RequestBody},
    registry::Backend,
};

/// Reads start at the first size, and double while they come back full.
const SMALLEST_READ: usize = 4 * 1024;
const LARGEST_READ: usize = 256 * 1024;

/// The server sent something that is not HTTP.
#[derive(Debug, PartialEq, Eq)]
struct Garbled;

/// Dropping it closes it.
pub(super) struct Connection {
    pub address: SocketAddr,
    reader: Reader,
    /// Away while a body is being sent, and gone if that failed or outlasted the reply's head.
    writer: Option<OwnedWriteHalf>,
    /// The rest of an upload that the server has already answered.
    late_upload: Option<AbortOnDropHandle<()>>,
    /// Kept between requests for its capacity.
    head: Vec<u8>,
    decoder: Decoder,
    keeps_alive: bool,
}

struct Reader {
    half: OwnedReadHalf,
    input: BytesMut,
    read_size: usize,
}

impl Connection {
    pub async fn open(backend: &Backend, within: Duration) -> io::Result<Box<Self>> {
        let (stream, address) = net::connect(backend, within).await?;
        let (half, writer) = stream.into_split();
        Ok(Box::new(Self {
            address,
            reader: Reader { half, input: BytesMut::new(), read_size: SMALLEST_READ },
            writer: Some(writer),
            late_upload: None,
            head: Vec::new(),
            decoder: Decoder::Done,
            keeps_alive: false,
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
        let mut writer = self.writer.take().ok_or(NoReply::Unseen)?;
        let response = if body.is_end_stream() {
            self.writer = writer.write_all(&self.head).await.is_ok().then_some(writer);
            self.reader.final_head(interim).await?
        } else {
            Box::pin(self.exchange_with_body(writer, body, interim)).await?
        };
        (self.decoder, self.keeps_alive) = head::framing(method, &response)?;
        Ok(response)
    }

    async fn exchange_with_body(
        &mut self,
        writer: OwnedWriteHalf,
        body: RequestBody,
        interim: Option<&Interim>,
    ) -> Result<Response<()>, NoReply> {
        let mut sending = Box::pin(send::request(writer, std::mem::take(&mut self.head), body));
        let mut reading = std::pin::pin!(self.reader.final_head(interim));
        // Reading comes first, so that a body held for a 100 Continue sees it in the same poll.
        tokio::select! {
            biased;
            response = reading.as_mut() => {
                // A task of its own: the reply is polled only while the client is reading it.
                let rest = async {
                    // Dropping it would tell the server that the client has gone.
                    sending.await.map(OwnedWriteHalf::forget).ok();
                };
                self.late_upload = Some(AbortOnDropHandle::new(spawn_local(rest)));
                return response;
            }
            sent = sending.as_mut() => match sent {
                Ok(writer) => self.writer = Some(writer),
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
            match self.decoder.decode(&mut self.reader.input) {
                Ok(Some(frame)) => return Poll::Ready(Some(Ok(frame))),
                Ok(None) if self.is_end_stream() => return Poll::Ready(None),
                Ok(None) => {}
                Err(Garbled) => return broken("the server garbled its body"),
            }
            match ready!(self.reader.poll_fill(context)) {
                Ok(1..) => {}
                Ok(0) if self.decoder == Decoder::UntilClose => self.decoder = Decoder::Done,
                _ => return broken("the server broke off its body"),
            }
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.decoder == Decoder::Done
    }

    pub async fn until_sent(&mut self) {
        if let Some(upload) = &mut self.late_upload {
            let _ = upload.await;
            self.late_upload = None;
        }
    }

    /// Lets go of large buffers, and says whether another request may follow.
    pub fn rest(&mut self) -> bool {
        let is_clean = self.is_end_stream() && self.reader.input.is_empty();
        if self.reader.read_size > SMALLEST_READ || self.head.capacity() > SMALLEST_READ {
            (self.reader.input, self.reader.read_size, self.head) =
                (BytesMut::new(), SMALLEST_READ, Vec::new());
        }
        is_clean && self.keeps_alive && self.writer.is_some()
    }

    /// False if the server has closed it or spoken out of turn. This makes a system call only if
    /// the runtime has seen something arrive.
    pub fn is_quiet(&self) -> bool {
        self.reader
            .half
            .try_read(&mut [0])
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// After a 101: the socket, and what the server has already sent on it.
    pub fn into_tunnel(self) -> Option<(TcpStream, Bytes)> {
        Some((self.reader.half.reunite(self.writer?).ok()?, self.reader.input.freeze()))
    }
}

impl Reader {
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.input.reserve(self.read_size);
        let read = ready!(poll_read_buf(Pin::new(&mut self.half), context, &mut self.input))?;
        if read >= self.read_size {
            self.read_size = LARGEST_READ.min(self.read_size * 2);
        }
        Poll::Ready(Ok(read))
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
            while let Some(response) = head::parse(&mut self.input)? {
                let status = response.status();
                if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
                    return Ok(response);
                }
                if let Some(interim) = interim {
                    interim.relay(response);
                }
            }
        }
    }
}

impl From<Garbled> for NoReply {
    fn from(_: Garbled) -> Self {
        Self::Garbled
    }
}

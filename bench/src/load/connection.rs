//! A minimal HTTP/1.1 keep-alive client. It does as little as possible, because it shares a core
//! with the servers.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{Result, origin::Reply};

const IO_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
}

impl Connection {
    pub async fn open(port: u16) -> Result<Self> {
        let stream = timeout(IO_TIMEOUT, TcpStream::connect(("127.0.0.1", port))).await??;
        stream.set_nodelay(true)?;
        Ok(Self { stream, input: Vec::new() })
    }

    pub async fn fetch(&mut self, reply: Reply) -> Result<()> {
        match self.get(reply.path).await?.len() {
            length if length == reply.bytes => Ok(()),
            length => Err(format!("a reply had {length} bytes, not {}", reply.bytes).into()),
        }
    }

    pub async fn get(&mut self, path: &str) -> Result<&[u8]> {
        self.request("GET", path, "", 200).await
    }

    /// Returns the reply's body. Fails unless the reply has `status`.
    pub async fn request(
        &mut self,
        method: &str,
        path: &str,
        body: &str,
        status: u16,
    ) -> Result<&[u8]> {
        let length =
            if body.is_empty() { "" } else { &format!("content-length: {}\r\n", body.len()) };
        let request = format!("{method} {path} HTTP/1.1\r\nhost: 127.0.0.1\r\n{length}\r\n{body}");
        self.stream.write_all(request.as_bytes()).await?;
        let (got, start) = timeout(IO_TIMEOUT, self.read_reply()).await??;
        if got != status {
            let reply = String::from_utf8_lossy(&self.input);
            return Err(format!("{method} {path} was to get {status}, and got:\n{reply}").into());
        }
        Ok(&self.input[start..])
    }

    /// Returns the reply's status, and the offset of its body in `input`.
    async fn read_reply(&mut self) -> Result<(u16, usize)> {
        self.input.clear();
        loop {
            self.input.reserve(1024);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err("the connection was closed before the end of a reply".into());
            }
            let mut fields = [httparse::EMPTY_HEADER; 24];
            let mut head = httparse::Response::new(&mut fields);
            let httparse::Status::Complete(start) = head.parse(&self.input)? else { continue };
            let stated =
                head.headers.iter().find(|f| f.name.eq_ignore_ascii_case("content-length"));
            let length = str::from_utf8(stated.map_or(b"0", |field| field.value))?;
            if self.input.len() >= start + length.parse::<usize>()? {
                return Ok((head.code.unwrap_or_default(), start));
            }
        }
    }
}

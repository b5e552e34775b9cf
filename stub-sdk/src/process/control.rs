//! A stub's end of its control socket.

use std::{io, rc::Rc};

use tokio::{
    io::{AsyncReadExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::broadcast::error::RecvError,
    task::spawn_local,
};

use super::{Server, log_buffer, pause_after_accept_error};
use crate::{
    Change, Health,
    protocol::{self, Request},
};

pub(super) async fn serve(server: Rc<Server>, listener: UnixListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(spawn_local(serve_connection(server.clone(), stream))),
            Err(_) => pause_after_accept_error().await,
        }
    }
}

async fn serve_connection(server: Rc<Server>, stream: UnixStream) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    match protocol::receive(&mut stream).await? {
        None => return Ok(()),
        Some(Request::Logs { last, follow }) => {
            return send_logs(&server, stream, last, follow).await;
        }
        Some(Request::Set(change)) => set(&server, change),
        Some(Request::Info) => {}
    }
    let info = server.info.borrow().clone();
    protocol::send(&mut stream, &info).await
}

fn set(server: &Rc<Server>, change: Change) {
    let behaviour = &mut server.info.borrow_mut().behaviour;
    let old = std::mem::replace(behaviour, change.applied_to(behaviour));
    server.log.push(format!("set to {behaviour}"));
    server.folder.mark_changed();
    if old.health != Health::Pass && behaviour.health == Health::Pass {
        let server = server.clone();
        spawn_local(async move {
            if let Err(error) = server.register().await {
                server.log.push(error.to_string());
            }
        });
    }
}

async fn send_logs(
    server: &Server,
    mut stream: BufReader<UnixStream>,
    last: usize,
    follow: bool,
) -> io::Result<()> {
    let (lines, mut live) = server.log.read(last);
    for line in lines {
        protocol::send(&mut stream, &line).await?;
    }
    if !follow {
        return Ok(());
    }
    loop {
        let line = tokio::select! {
            _ = stream.read_u8() => return Ok(()),
            next = live.recv() => match next {
                Ok(line) => line,
                Err(RecvError::Lagged(lost)) => log_buffer::new_line(&format!("({lost} lines skipped)")),
                Err(RecvError::Closed) => return Ok(()),
            },
        };
        protocol::send(&mut stream, &line).await?;
    }
}

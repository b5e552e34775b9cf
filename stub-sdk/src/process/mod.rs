//! The code that runs in a stub's process: it binds, registers, reports to its owner and serves.

mod control;
mod http;
mod log_buffer;

use std::{
    cell::RefCell,
    collections::HashSet,
    io::{self, BufRead, Read, Write},
    net::Ipv4Addr,
    path::PathBuf,
    rc::Rc,
    time::Duration,
};

use log_buffer::LogBuffer;
use tokio::{
    net::{TcpListener, UnixListener},
    runtime::{Builder, LocalOptions},
    signal::unix::{SignalKind, signal},
    sync::oneshot,
    task::spawn_local,
};

use crate::{
    Error, StubInfo,
    balancer::JoinConfig,
    folder::Folder,
    protocol::{self, MAX_LINE_BYTES, STUB_ARGUMENT, StartConfig},
};

/// Call this first in `main` to let the program serve as a stub's executable. If the process was
/// started as a stub, this never returns. Otherwise it does nothing.
pub fn run_if_stub() {
    if std::env::args_os().nth(1).is_none_or(|argument| argument != STUB_ARGUMENT) {
        return;
    }
    if let Err(error) = run() {
        let _ = writeln!(io::stderr(), "error: stubs are started by `stubctl spawn` ({error})");
        std::process::exit(1);
    }
    std::process::exit(0);
}

struct Server {
    info: RefCell<StubInfo>,
    log: LogBuffer,
    join: Option<JoinConfig>,
    folder: Folder,
}

fn run() -> io::Result<()> {
    let mut line = String::new();
    io::stdin().lock().take(MAX_LINE_BYTES).read_line(&mut line)?;
    let config: StartConfig = serde_json::from_str(&line)?;
    // A new session keeps Ctrl-C from reaching the stub, which the owner's in-flight requests still
    // need.
    let _ = rustix::process::setsid();
    std::env::set_current_dir("/")?;

    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
    runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let owner_gone = config.ends_with_owner.then(watch_owner);
        tokio::select! {
            served = serve(config) => served,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            Some(_) = futures_util::future::OptionFuture::from(owner_gone) => Ok(()),
        }
    })
}

fn watch_owner() -> oneshot::Receiver<()> {
    let (alive, gone) = oneshot::channel();
    std::thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        drop(alive);
    });
    gone
}

/// Returns only if the start fails.
async fn serve(config: StartConfig) -> io::Result<()> {
    let started = start(config).await;
    let result = started.as_ref().map(|(server, _)| server.info.borrow().clone());
    io::stdout().write_all(&protocol::encode(&result)?)?;
    io::stdout().flush()?;
    match started {
        Ok(_running) => std::future::pending().await,
        Err(_) => Ok(()),
    }
}

async fn start(config: StartConfig) -> Result<(Rc<Server>, SocketFile), Error> {
    let StartConfig { folder, id, port, behaviour, join, .. } = config;
    let bad_port = |error: io::Error| Error::Port { port, cause: error.kind().to_string() };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(bad_port)?;
    let address = listener.local_addr().map_err(bad_port)?;

    let in_use = match &join {
        Some(join) => join.check_and_list_ids(id.is_some()).await?,
        None => HashSet::new(),
    };
    let folder = Folder::open(&folder)?;
    let (id, control_listener) = folder.claim(id, &in_use)?;
    let socket = SocketFile(folder.socket(&id));
    let control_listener = control_listener
        .set_nonblocking(true)
        .and_then(|()| UnixListener::from_std(control_listener));
    let control_listener = control_listener.map_err(|error| Error::Folder {
        path: folder.path().to_owned(),
        problem: format!("cannot be used ({error})"),
    })?;

    let info = StubInfo {
        id,
        pid: std::process::id(),
        port: address.port(),
        url: format!("http://{address}"),
        admin: join.as_ref().map(|join| join.balancer.admin.clone()),
        pool: None,
        requests: 0,
        behaviour,
    };
    let server = Rc::new(Server { info: RefCell::new(info), log: LogBuffer::new(), join, folder });
    server.log.push(format!("listening on {address}"));
    // Serving starts first, because the balancer probes the stub as soon as it registers.
    spawn_local(http::serve(server.clone(), listener));
    server.register().await?;
    spawn_local(control::serve(server.clone(), control_listener));
    server.folder.mark_changed();
    Ok((server, socket))
}

impl Server {
    async fn register(&self) -> Result<(), Error> {
        let Some(join) = &self.join else { return Ok(()) };
        let StubInfo { id, url, .. } = self.info.borrow().clone();
        let pool = join.register(&id, &url).await?;
        self.info.borrow_mut().pool = pool;
        self.log.push(format!("registered at {}", join.balancer.admin));
        Ok(())
    }
}

/// Pauses after an `accept` error, such as running out of descriptors, to avoid a busy loop.
async fn pause_after_accept_error() {
    tokio::time::sleep(Duration::from_millis(50)).await;
}

/// Removes the control socket on every exit but SIGKILL.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

//! Telling whoever watches the balancer which process is in charge.

use std::{
    fs, io,
    os::unix::net::{SocketAddr, UnixDatagram},
    path::Path,
};

use super::error::StartError;

pub fn write_pid(path: Option<&Path>) -> Result<(), StartError> {
    let Some(path) = path else { return Ok(()) };
    // Renamed into place, so that no one reads it empty.
    let draft = path.with_added_extension("new");
    let written = fs::write(&draft, own_pid()).and_then(|()| fs::rename(&draft, path));
    written.map_err(|error| StartError::Write { what: "pid file", path: path.to_owned(), error })
}

/// Leaves that of a process which has taken over.
pub fn remove_pid(path: Option<&Path>) {
    if let Some(path) =
        path.filter(|path| fs::read_to_string(path).is_ok_and(|pid| pid == own_pid()))
    {
        let _ = fs::remove_file(path);
    }
}

fn own_pid() -> String {
    format!("{}\n", std::process::id())
}

/// Tells systemd, if it has started this as a service of `Type=notify`.
pub fn notify(news: &str) {
    let Ok(socket) = std::env::var("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match socket.strip_prefix('@') {
            #[cfg(target_os = "linux")]
            Some(name) => {
                <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
            }
            _ => SocketAddr::from_pathname(&socket),
        };
        UnixDatagram::unbound()?.send_to_addr(news.as_bytes(), &address?)
    };
    if let Err(error) = send() {
        tracing::warn!("systemd was not told {news}: {error}");
    }
}

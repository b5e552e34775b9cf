//! Tells a process supervisor which process is in charge, through a pid file or systemd.

use std::{
    fs, io,
    os::unix::net::{SocketAddr, UnixDatagram},
    path::PathBuf,
};

use super::error::StartError;

/// The file is removed on drop, unless a new process has written its own id there.
pub struct PidFile(Option<PathBuf>);

impl PidFile {
    pub fn write(path: Option<PathBuf>) -> Result<Self, StartError> {
        let file = Self(path);
        file.claim().map(|()| file)
    }

    pub fn claim(&self) -> Result<(), StartError> {
        let Some(path) = &self.0 else { return Ok(()) };
        // The file is renamed into place, so that a reader never finds it empty.
        let temporary = path.with_added_extension("new");
        let written = fs::write(&temporary, own_pid()).and_then(|()| fs::rename(&temporary, path));
        written.map_err(|error| StartError::Write { what: "pid file", path: path.clone(), error })
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0
            && fs::read_to_string(path).is_ok_and(|pid| pid == own_pid())
        {
            let _ = fs::remove_file(path);
        }
    }
}

fn own_pid() -> String {
    format!("{}\n", std::process::id())
}

/// Notifies systemd, if this process is a service of `Type=notify`.
pub fn notify(message: &str) {
    let Ok(socket) = std::env::var("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match socket.strip_prefix('@') {
            #[cfg(target_os = "linux")]
            Some(name) => {
                <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
            }
            _ => SocketAddr::from_pathname(&socket),
        };
        UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address?)
    };
    if let Err(error) = send() {
        tracing::warn!("systemd was not told {message}: {error}");
    }
}

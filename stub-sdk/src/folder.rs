//! The private folder of control sockets.

use std::{
    collections::HashSet,
    fs::{self, DirBuilder, File},
    io,
    os::unix::{
        fs::{DirBuilderExt, MetadataExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    time::SystemTime,
};

use crate::{Error, StubId};

/// The most stubs that run at once in one folder.
pub const MAX_STUBS: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub fn for_this_user() -> PathBuf {
        let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
        match runtime.filter(|runtime| runtime.is_absolute() && runtime.is_dir()) {
            Some(runtime) => runtime.join("steelyard-stubs"),
            None => std::env::temp_dir().join(format!("steelyard-stubs-{}", effective_uid())),
        }
    }

    /// Creates the folder if it is missing, and rejects a folder that other users can access.
    /// Anyone who can write to the folder could pose as a stub, and receive its signals and
    /// commands.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let folder = Self(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()));
        let metadata = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder.0)
            .and_then(|()| folder.0.symlink_metadata())
            .map_err(|error| folder.unusable(&error))?;
        if !metadata.is_dir() || metadata.uid() != effective_uid() || metadata.mode() & 0o077 != 0 {
            return Err(folder.error("is not a folder that only this user can open (mode 700)"));
        }
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self, id: &StubId) -> PathBuf {
        self.0.join(format!("{id}.sock"))
    }

    /// The folder's modification time. Creating or removing a socket updates it automatically.
    pub fn last_change(&self) -> Option<SystemTime> {
        self.0.metadata().and_then(|metadata| metadata.modified()).ok()
    }

    /// Updates the folder's modification time. A failure only delays the programs that poll it.
    pub fn mark_changed(&self) {
        let _ = File::open(&self.0).and_then(|folder| folder.set_modified(SystemTime::now()));
    }

    /// The stubs that have a socket, whether or not they are alive.
    pub fn ids(&self) -> Result<Vec<StubId>, Error> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|error| self.unusable(&error))?,
        };
        let mut ids: Vec<StubId> = entries
            .filter_map(|entry| {
                entry.ok()?.file_name().to_str()?.strip_suffix(".sock")?.parse().ok()
            })
            .collect();
        ids.sort_by_cached_key(StubId::natural_order);
        Ok(ids)
    }

    /// Binds the socket for `wanted`, or else for the first `stub-N` that is not in `avoid`.
    pub fn claim(
        &self,
        wanted: Option<StubId>,
        avoid: &HashSet<String>,
    ) -> Result<(StubId, UnixListener), Error> {
        let lock = self.lock_file().and_then(|file| file.lock().map(|()| file));
        let _lock = lock.map_err(|error| self.unusable(&error))?;
        let mut running = self.ids()?;
        running.retain(|id| !self.remove_while_locked(id));
        if running.len() >= MAX_STUBS {
            return Err(Error::TooMany);
        }
        let is_free = |id: &StubId| !running.contains(id) && !avoid.contains(id.as_str());
        let id = match wanted {
            Some(id) if is_free(&id) => id,
            Some(id) => return Err(Error::IdTaken(id)),
            None => (1..u32::MAX).map(StubId::numbered).find(is_free).ok_or(Error::TooMany)?,
        };
        match UnixListener::bind(self.socket(&id)) {
            Ok(listener) => Ok((id, listener)),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                Err(self.error("has a path too long for a Unix socket"))
            }
            Err(error) => Err(self.unusable(&error)),
        }
    }

    /// Removes the socket if nothing listens on it. The lock protects a socket that a new stub is
    /// just binding. If a new stub holds the lock, that stub removes the stale sockets itself.
    pub fn remove_if_stale(&self, id: &StubId) {
        if let Ok(lock) = self.lock_file()
            && lock.try_lock().is_ok()
        {
            self.remove_while_locked(id);
        }
    }

    fn remove_while_locked(&self, id: &StubId) -> bool {
        let socket = self.socket(id);
        let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        UnixStream::connect(&socket).is_err_and(refused) && fs::remove_file(socket).is_ok()
    }

    /// The lock is taken on the folder itself, so that the folder holds nothing but sockets.
    fn lock_file(&self) -> io::Result<File> {
        File::open(&self.0)
    }

    fn unusable(&self, error: &io::Error) -> Error {
        self.error(&format!("cannot be used ({})", error.kind()))
    }

    fn error(&self, problem: &str) -> Error {
        Error::Folder { path: self.0.clone(), problem: problem.to_owned() }
    }
}

fn effective_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

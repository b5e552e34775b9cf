//! Lists, controls and kills running stubs, whichever program started them.

use std::{
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::BufReader,
    net::UnixStream,
    time::{sleep, timeout},
};

use crate::{
    Change, Error, LogLine, StubId, StubInfo,
    folder::Folder,
    protocol::{self, Request},
};

const REPLY_TIMEOUT: Duration = Duration::from_secs(3);

/// The stubs of one folder.
#[derive(Clone, Debug)]
pub struct Stubs {
    pub(crate) folder: Folder,
}

impl Stubs {
    /// Opens this user's default folder, which `stubctl` and the dashboard also use.
    pub fn open() -> Result<Self, Error> {
        Self::in_folder(Folder::for_this_user())
    }

    /// Opens a separate set of stubs, for example for one test.
    pub fn in_folder(path: impl AsRef<Path>) -> Result<Self, Error> {
        Folder::open(path.as_ref()).map(|folder| Self { folder })
    }

    /// Lists the stubs that respond. Also removes the sockets of dead stubs.
    pub async fn list(&self) -> Result<Vec<StubInfo>, Error> {
        let ids = self.folder.ids()?;
        Ok(join_all(ids.iter().map(|id| self.info(id))).await.into_iter().flatten().collect())
    }

    /// Lists the ids of the live stubs, including stubs that do not respond.
    pub async fn ids(&self) -> Result<Vec<StubId>, Error> {
        let mut alive = Vec::new();
        for id in self.folder.ids()? {
            if self.connect(&id).await.is_ok() {
                alive.push(id);
            }
        }
        Ok(alive)
    }

    pub async fn info(&self, id: &StubId) -> Result<StubInfo, Error> {
        self.request(id, Request::Info).await
    }

    /// Changes how a stub answers from its next request on. A registered stub whose health goes
    /// back to pass registers again, in case it was evicted meanwhile.
    pub async fn set(&self, id: &StubId, change: Change) -> Result<StubInfo, Error> {
        self.request(id, Request::Set(change.validate()?)).await
    }

    /// Reads the stub's latest log lines. With `follow`, also reads new lines as they are written.
    pub async fn logs(&self, id: &StubId, follow: bool) -> Result<Logs, Error> {
        self.open_logs(id, usize::MAX, follow).await
    }

    /// Returns the stub's last `count` log lines, oldest first.
    pub async fn last_lines(&self, id: &StubId, count: usize) -> Result<Vec<LogLine>, Error> {
        let (mut logs, mut lines) = (self.open_logs(id, count, false).await?, Vec::new());
        while let Some(line) = logs.next().await? {
            lines.push(line);
        }
        Ok(lines)
    }

    async fn open_logs(&self, id: &StubId, last: usize, follow: bool) -> Result<Logs, Error> {
        let stream = self.send(id, Request::Logs { last, follow }).await?;
        Ok(Logs { id: id.clone(), stream, follow })
    }

    /// When any stub last started, ended or was changed. Far cheaper to poll than [`Self::list`].
    pub fn last_change(&self) -> Option<SystemTime> {
        self.folder.last_change()
    }

    /// Ends the process as a crash would, with SIGKILL, and returns once it is gone.
    pub async fn kill(&self, id: &StubId) -> Result<(), Error> {
        // The kernel says which process listens. A process id that the stub once reported could be
        // stale.
        let peer = self.connect(id).await?.peer_cred().ok().and_then(|peer| peer.pid());
        let pid = peer
            .and_then(Pid::from_raw)
            .ok_or_else(|| unresponsive(id, "its process is hidden"))?;
        match kill_process(pid, Signal::KILL) {
            Ok(()) | Err(rustix::io::Errno::SRCH) => {}
            Err(error) => return Err(unresponsive(id, error)),
        }
        let gone = async {
            let is_same =
                |stream: UnixStream| stream.peer_cred().is_ok_and(|now| now.pid() == peer);
            while self.connect(id).await.is_ok_and(is_same) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(REPLY_TIMEOUT, gone).await.map_err(|_| unresponsive(id, "it outlived SIGKILL"))
    }

    async fn request(&self, id: &StubId, request: Request) -> Result<StubInfo, Error> {
        let mut stream = self.send(id, request).await?;
        let reply = timeout(REPLY_TIMEOUT, protocol::receive(&mut stream)).await;
        let reply = reply.map_err(|_| unresponsive(id, "timed out"))?;
        reply.map_err(|error| unresponsive(id, error))?.ok_or_else(|| Error::NoSuchStub(id.clone()))
    }

    async fn send(&self, id: &StubId, request: Request) -> Result<BufReader<UnixStream>, Error> {
        let mut stream = self.connect(id).await?;
        protocol::send(&mut stream, &request).await.map_err(|error| unresponsive(id, error))?;
        Ok(BufReader::new(stream))
    }

    async fn connect(&self, id: &StubId) -> Result<UnixStream, Error> {
        UnixStream::connect(self.folder.socket(id)).await.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::NoSuchStub(id.clone()),
            io::ErrorKind::ConnectionRefused | io::ErrorKind::ConnectionReset => {
                self.folder.remove_if_stale(id);
                Error::NoSuchStub(id.clone())
            }
            _ => unresponsive(id, error),
        })
    }
}

fn unresponsive(id: &StubId, cause: impl ToString) -> Error {
    Error::Unresponsive { id: id.clone(), cause: cause.to_string() }
}

/// A stub's log, oldest line first.
pub struct Logs {
    id: StubId,
    stream: BufReader<UnixStream>,
    follow: bool,
}

impl Logs {
    /// Returns `None` after the last line, or when a followed stub has ended.
    pub async fn next(&mut self) -> Result<Option<LogLine>, Error> {
        let limit = if self.follow { Duration::MAX } else { REPLY_TIMEOUT };
        let line = timeout(limit, protocol::receive(&mut self.stream)).await;
        line.map_err(|_| unresponsive(&self.id, "timed out"))?
            .map_err(|error| unresponsive(&self.id, error))
    }
}

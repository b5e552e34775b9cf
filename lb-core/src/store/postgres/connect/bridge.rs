//! Hands an open connection to the driver.
//!
//! sqlx cannot be given a stream or a TLS config, and its own TLS always trusts the system's CAs. So
//! it connects to a Unix socket of this process, and a task copies the bytes to and from the server.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, copy_bidirectional, sink},
    net::{UnixListener, UnixStream},
    sync::OwnedSemaphorePermit,
    task::JoinHandle,
    time::sleep,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::transport::Stream;

/// How long the server has to close its side. It does so only when its backend has exited.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it closes the connection within [`CLOSE_TIMEOUT`].
pub(in crate::store::postgres) struct Bridge {
    task: JoinHandle<()>,
    in_use: DropGuard,
    /// The driver's pool may connect again and send the password, so no other process may get the
    /// socket's name.
    _listener: Arc<UnixListener>,
}

impl Bridge {
    /// Returns the options with which the driver can connect, once. `server` has already been sent
    /// the startup message. The `permit` is held until the connection has closed.
    pub(super) fn start(
        mut server: Box<dyn Stream>,
        permit: OwnedSemaphorePermit,
    ) -> io::Result<(Self, PgConnectOptions)> {
        let (folder, temporary) = socket_folder()?;
        let listener = Arc::new(UnixListener::bind(folder.join(".s.PGSQL.1"))?);
        let dropped = CancellationToken::new();
        let (in_use, _listener) = (dropped.clone().drop_guard(), listener.clone());
        let task = tokio::spawn(async move {
            let forwarding = async {
                // The driver reports an error by itself, because its socket closes.
                if let Some(Ok(mut driver)) = dropped.run_until_cancelled(accept(listener)).await {
                    let _ = copy_bidirectional(&mut driver, &mut server).await;
                }
                let _ = server.shutdown().await;
                let _ = copy(&mut server, &mut sink()).await;
            };
            let deadline = async {
                dropped.cancelled().await;
                sleep(CLOSE_TIMEOUT).await;
            };
            tokio::select! {
                () = forwarding => {}
                () = deadline => {}
            }
            drop((server, temporary, permit));
        });
        let options = PgConnectOptions::new_without_pgpass().socket(folder).port(1);
        Ok((
            Self { task, in_use, _listener },
            options.ssl_mode(PgSslMode::Disable).disable_statement_logging(),
        ))
    }

    /// Waits until the connection has closed.
    pub async fn close(self) {
        drop(self.in_use);
        let _ = self.task.await;
    }
}

/// An abstract socket needs no writable folder, but only Linux has those.
fn socket_folder() -> io::Result<(PathBuf, Option<TempDir>)> {
    if cfg!(target_os = "linux") {
        return Ok((format!("\0steelyard-{:032x}", rand::random::<u128>()).into(), None));
    }
    TempDir::new().map(|folder| (folder.path().to_owned(), Some(folder)))
}

/// Accepts the driver's connection, and discards its startup message.
async fn accept(listener: Arc<UnixListener>) -> io::Result<UnixStream> {
    loop {
        let (mut driver, _) = listener.accept().await?;
        // Any process can connect to an abstract socket, and must not get the server's connection.
        if driver.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
            let rest = driver.read_u32().await?.saturating_sub(4);
            copy(&mut (&mut driver).take(rest.into()), &mut sink()).await?;
            return Ok(driver);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::duplex, sync::Semaphore};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_connection_counts_until_the_server_closes_it_or_the_time_is_up() {
        for server_closes in [true, false] {
            let (permits, (near, far)) = (Arc::new(Semaphore::new(1)), duplex(64));
            let permit = permits.clone().acquire_owned().await.unwrap();
            drop(Bridge::start(Box::new(near), permit).unwrap());
            sleep(CLOSE_TIMEOUT / 2).await;
            assert_eq!(permits.available_permits(), 0);
            let _open = (!server_closes).then_some(far);
            sleep(if server_closes { CLOSE_TIMEOUT / 4 } else { CLOSE_TIMEOUT }).await;
            assert_eq!(permits.available_permits(), 1);
        }
    }
}

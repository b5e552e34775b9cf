//! The servers behind the proxies: one nginx on many ports.

use crate::{
    Result,
    harness::WorkDir,
    load::Connection,
    peers,
    process::{ChildGuard, free_ports},
};

/// A path, and the length of its reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reply {
    pub path: &'static str,
    pub bytes: usize,
}

pub const SMALL: Reply = Reply { path: "/", bytes: 128 };
pub const LARGE: Reply = Reply { path: "/large", bytes: 64 * 1024 };
/// The reply body of the server on [`Origin::new_server_port`].
pub const NEW_SERVER_BODY: &str = "new here";

const ACTIVE_PORTS: usize = 3;
/// Backup servers are spread over this many ports. With a single port, the probes of thousands of
/// servers would run out of source ports.
const BACKUP_PORTS: usize = 50;

pub struct Origin {
    ports: [u16; ACTIVE_PORTS + BACKUP_PORTS + 1],
    _process: ChildGuard,
}

impl Origin {
    pub async fn start(work_dir: &WorkDir, core: usize) -> Result<Self> {
        let ports: [u16; ACTIVE_PORTS + BACKUP_PORTS + 1] = free_ports()?;
        let [shared @ .., new_server] = ports;
        work_dir.write("large", "x".repeat(LARGE.bytes))?;
        let listens: String =
            shared.iter().map(|port| format!("listen 127.0.0.1:{port} backlog=4096;")).collect();
        let servers = format!(
            "sendfile on; tcp_nopush on; open_file_cache max=1;
            server {{
              {listens}
              location / {{ return 200 '{}'; }}
              location = /large {{ root .; }}
              location = /status {{ stub_status; }}
            }}
            server {{ listen 127.0.0.1:{new_server}; return 200 '{NEW_SERVER_BODY}'; }}",
            "x".repeat(SMALL.bytes)
        );
        let mut command = peers::nginx(work_dir, "origin.conf", &servers, core)?;
        Ok(Self { ports, _process: work_dir.serve(&mut command, ports[0], LARGE.path).await? })
    }

    /// The number of connections accepted so far, on all ports. Each probe opens one connection.
    pub async fn accepted(&self) -> Result<f64> {
        let mut client = Connection::open(self.ports[0]).await?;
        let counts = str::from_utf8(client.get("/status").await?)?.lines().nth(2);
        let first = counts.and_then(|counts| counts.split_whitespace().next());
        Ok(first.ok_or("nginx's status has no counts")?.parse()?)
    }

    /// The ports of the servers that get the traffic.
    pub fn active_ports(&self) -> &[u16] {
        &self.ports[..ACTIVE_PORTS]
    }

    /// The port of the `n`th backup server. Backup servers share ports, so `n` has no limit.
    pub fn backup_port(&self, n: usize) -> u16 {
        self.ports[ACTIVE_PORTS + n % BACKUP_PORTS]
    }

    pub fn new_server_port(&self) -> u16 {
        self.ports[ACTIVE_PORTS + BACKUP_PORTS]
    }
}

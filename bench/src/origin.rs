//! The servers behind the proxies: one nginx on many ports.

use crate::{
    Result,
    harness::Site,
    load::Connection,
    peers,
    process::{Running, free_ports},
};

/// A path, and the length of its reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reply {
    pub path: &'static str,
    pub bytes: usize,
}

pub const SMALL: Reply = Reply { path: "/", bytes: 128 };
pub const LARGE: Reply = Reply { path: "/large", bytes: 64 * 1024 };
/// What the server on [`Origin::newcomer`] answers.
pub const GREETING: &str = "new here";

const BUSY: usize = 3;
/// Probes of thousands of servers on a single port would run out of source ports.
const SPARE: usize = 50;

pub struct Origin {
    ports: [u16; BUSY + SPARE + 1],
    _process: Running,
}

impl Origin {
    pub async fn start(site: &Site, core: usize) -> Result<Self> {
        let ports: [u16; BUSY + SPARE + 1] = free_ports()?;
        let [usual @ .., newcomer] = ports;
        site.write("large", "x".repeat(LARGE.bytes))?;
        let listens: String =
            usual.iter().map(|port| format!("listen 127.0.0.1:{port} backlog=4096;")).collect();
        let servers = format!(
            "sendfile on; tcp_nopush on; open_file_cache max=1;
            server {{
              {listens}
              location / {{ return 200 '{}'; }}
              location = /large {{ root .; }}
              location = /status {{ stub_status; }}
            }}
            server {{ listen 127.0.0.1:{newcomer}; return 200 '{GREETING}'; }}",
            "x".repeat(SMALL.bytes)
        );
        let mut command = peers::nginx(site, "origin.conf", &servers, core)?;
        Ok(Self { ports, _process: site.serve(&mut command, ports[0], LARGE.path).await? })
    }

    /// The connections that all its ports have taken so far. Each probe is one.
    pub async fn accepted(&self) -> Result<f64> {
        let mut client = Connection::open(self.ports[0]).await?;
        let counts = str::from_utf8(client.get("/status").await?)?.lines().nth(2);
        let first = counts.and_then(|counts| counts.split_whitespace().next());
        Ok(first.ok_or("nginx's status has no counts")?.parse()?)
    }

    /// The ports of the servers that get the traffic.
    pub fn busy(&self) -> &[u16] {
        &self.ports[..BUSY]
    }

    /// The port of the `n`th of any number of further servers.
    pub fn spare(&self, n: usize) -> u16 {
        self.ports[BUSY + n % SPARE]
    }

    pub fn newcomer(&self) -> u16 {
        self.ports[BUSY + SPARE]
    }
}

//! The proxies under test and the servers behind them, each with its configuration.

use std::{
    fs,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use crate::{
    Result,
    process::{Running, pinned},
};

pub const REPLY_BYTES: usize = 128;
const SERVERS: usize = 3;

pub struct Site {
    /// Holds the configuration files and Steelyard's database.
    pub folder: tempfile::TempDir,
    pub steelyard: PathBuf,
}

/// One nginx that stands for several servers.
pub struct Origin {
    addresses: Vec<String>,
    _process: Running,
}

impl Origin {
    pub fn start(site: &Site, core: usize) -> Result<Self> {
        let ports = free_ports::<SERVERS>()?;
        let addresses = ports.map(|port| format!("127.0.0.1:{port}")).to_vec();
        let listens: String =
            addresses.iter().map(|address| format!("listen {address};")).collect();
        let server = format!("server {{ {listens} return 200 '{}'; }}", "x".repeat(REPLY_BYTES));
        let process = serve(site, &mut nginx(site, "origin.conf", &server, core)?, ports[0])?;
        Ok(Self { addresses, _process: process })
    }

    fn each(&self, line: impl Fn(usize, &str) -> String) -> String {
        self.addresses.iter().enumerate().map(|(n, address)| line(n, address)).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Steelyard,
    Haproxy,
    Nginx,
}

impl Peer {
    pub const ALL: [Self; 3] = [Self::Steelyard, Self::Haproxy, Self::Nginx];

    pub fn name(self) -> &'static str {
        match self {
            Self::Steelyard => "Steelyard",
            Self::Haproxy => "HAProxy",
            Self::Nginx => "nginx",
        }
    }

    pub fn version(self, site: &Site) -> Result<String> {
        let output = match self {
            Self::Steelyard => Command::new(&site.steelyard).arg("--version").output(),
            Self::Haproxy => Command::new("haproxy").arg("-v").output(),
            Self::Nginx => Command::new("nginx").arg("-v").output(),
        }?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(text.lines().take(1).flat_map(|line| line.split(" - ").next()).collect())
    }

    /// Starts the proxy with one worker, and returns it with its port once it answers.
    pub fn start(self, site: &Site, origin: &Origin, core: usize) -> Result<(Running, u16)> {
        let [port] = free_ports()?;
        let mut command = match self {
            Self::Steelyard => steelyard(site, origin, port, core),
            Self::Haproxy => haproxy(site, origin, port, core)?,
            Self::Nginx => nginx(site, "proxy.conf", &nginx_proxy(origin, port), core)?,
        };
        Ok((serve(site, &mut command, port)?, port))
    }
}

fn steelyard(site: &Site, origin: &Origin, port: u16, core: usize) -> Command {
    let mut command = pinned(&site.steelyard, core);
    command.args(["serve", "--workers", "1", "--admin", "127.0.0.1:0", "--database", "bench.db"]);
    command.args([
        "--listen",
        &format!("127.0.0.1:{port}"),
        "--backend",
        &origin.addresses.join(","),
    ]);
    command
}

fn haproxy(site: &Site, origin: &Origin, port: u16, core: usize) -> io::Result<Command> {
    let servers = origin.each(|n, address| format!("  server s{n} {address} check\n"));
    let config = format!(
        "global
  nbthread 1
  maxconn 400
listen proxy
  mode http
  bind 127.0.0.1:{port}
  timeout connect 3s
  timeout client 75s
  timeout server 75s
  balance roundrobin
  http-reuse always
  option forwardfor
  option httpchk GET /health
{servers}"
    );
    fs::write(site.folder.path().join("haproxy.cfg"), config)?;
    let mut command = pinned("haproxy", core);
    command.args(["-db", "-f", "haproxy.cfg"]);
    Ok(command)
}

fn nginx_proxy(origin: &Origin, port: u16) -> String {
    let servers = origin.each(|_, address| format!("server {address};"));
    format!(
        "upstream pool {{ {servers} keepalive 256; keepalive_requests 1000000000; }}
        server {{
          listen 127.0.0.1:{port};
          location / {{
            proxy_pass http://pool;
            proxy_http_version 1.1;
            proxy_set_header Connection '';
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $remote_addr;
          }}
        }}"
    )
}

/// One process with no master, so that its own CPU time is all of nginx's.
fn nginx(site: &Site, file: &str, http: &str, core: usize) -> io::Result<Command> {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "daemon off; master_process off; pid {file}.pid; error_log stderr;
        events {{ worker_connections 1000; }}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} }}"
    );
    fs::write(site.folder.path().join(file), config)?;
    let mut command = pinned("nginx", core);
    command.args(["-e", "stderr", "-c", file, "-p"]).arg(site.folder.path());
    Ok(command)
}

fn serve(site: &Site, command: &mut Command, port: u16) -> Result<Running> {
    let log = site.folder.path().join(format!("{port}.log"));
    command.current_dir(site.folder.path()).stdout(Stdio::null()).stderr(fs::File::create(&log)?);
    let running = Running(command.spawn()?);
    let deadline = Instant::now() + Duration::from_secs(10);
    while !answers(port).unwrap_or(false) {
        if Instant::now() > deadline {
            return Err(
                format!("{command:?} does not answer:\n{}", fs::read_to_string(log)?).into()
            );
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(running)
}

fn answers(port: u16) -> io::Result<bool> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    stream.write_all(b"GET / HTTP/1.1\r\nhost: bench\r\nconnection: close\r\n\r\n")?;
    Ok(io::read_to_string(stream.take(4096))?.ends_with(&"x".repeat(REPLY_BYTES)))
}

fn free_ports<const N: usize>() -> io::Result<[u16; N]> {
    let mut held = Vec::new();
    let mut ports = [0; N];
    for port in &mut ports {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}

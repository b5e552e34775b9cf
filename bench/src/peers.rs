//! The proxies under test, each with its configuration.

use std::{fs, process::Command};

use crate::{
    Result,
    harness::{Harness, WorkDir},
    origin::{LARGE, Reply, SMALL},
    process::{ChildGuard, free_ports, pinned},
};

/// The file that holds both the certificate and its key.
pub const CERTIFICATE: &str = "site.pem";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Steelyard,
    Haproxy,
    Nginx,
}

/// The kind of listener that takes the load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    Http,
    Https,
    Tcp,
}

/// How a trial configures a proxy.
#[derive(Clone, Copy)]
pub struct Setup {
    /// HAProxy and nginx are tuned for the size of this reply. Steelyard has no such setting.
    pub reply: Reply,
    /// nginx is set up only for HTTP.
    pub listener: ListenerKind,
    pub max_clients: usize,
    /// The number of backup servers, which are probed and get no traffic. nginx has no probes, so
    /// it ignores this.
    pub backups: usize,
    /// `None` turns probes off.
    pub probe_seconds: Option<u32>,
    /// An extra line for Steelyard's config file.
    pub option: &'static str,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            reply: SMALL,
            listener: ListenerKind::Http,
            max_clients: 1000,
            backups: 0,
            probe_seconds: Some(2),
            option: "",
        }
    }
}

pub struct Proxy {
    pub process: ChildGuard,
    /// The port of the plain HTTP listener.
    pub port: u16,
    /// The port of the listener that [`Setup::listener`] selects.
    pub listener_port: u16,
    /// The admin port, which only Steelyard listens on.
    pub admin: u16,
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

    pub fn version(self, work_dir: &WorkDir) -> Result<String> {
        let output = match self {
            Self::Steelyard => Command::new(&work_dir.steelyard).arg("--version").output(),
            Self::Haproxy => Command::new("haproxy").arg("-v").output(),
            Self::Nginx => Command::new("nginx").arg("-v").output(),
        }?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(text.lines().take(1).flat_map(|line| line.split(" - ").next()).collect())
    }

    /// Starts a fresh process with one worker, and returns once a request gets through it.
    pub async fn start(self, harness: &Harness, setup: Setup) -> Result<Proxy> {
        let [port, admin, other] = free_ports()?;
        let listener_port = if setup.listener == ListenerKind::Http { port } else { other };
        let mut command = match self {
            Self::Steelyard => {
                delete_database(&harness.work_dir)?;
                steelyard(
                    harness,
                    steelyard_pool(harness, setup),
                    setup,
                    [port, admin, listener_port],
                )?
            }
            Self::Haproxy => haproxy(harness, setup, port, listener_port)?,
            Self::Nginx => nginx(
                &harness.work_dir,
                "proxy.conf",
                &nginx_proxy(harness, setup, port),
                harness.proxy_core,
            )?,
        };
        Ok(Proxy {
            process: harness.work_dir.serve(&mut command, port, SMALL.path).await?,
            port,
            listener_port,
            admin,
        })
    }
}

/// Starts Steelyard with no servers in its config file. It still loads the servers in its database.
pub async fn empty_steelyard(harness: &Harness) -> Result<Proxy> {
    steelyard_with(harness, &[]).await
}

/// Like [`empty_steelyard`], with extra flags.
pub async fn steelyard_with(harness: &Harness, flags: &[&str]) -> Result<Proxy> {
    let [port, admin] = free_ports()?;
    let mut command = steelyard(harness, "{}".to_owned(), Setup::default(), [port, admin, port])?;
    Ok(Proxy {
        process: harness.work_dir.serve(command.args(flags), admin, "/healthz").await?,
        port,
        listener_port: port,
        admin,
    })
}

pub fn delete_database(work_dir: &WorkDir) -> Result<()> {
    for file in fs::read_dir(work_dir.folder.path())? {
        let file = file?;
        if file.file_name().to_string_lossy().starts_with("steelyard.db") {
            fs::remove_file(file.path())?;
        }
    }
    Ok(())
}

fn steelyard_pool(harness: &Harness, setup: Setup) -> String {
    let active =
        harness.origin.active_ports().iter().map(|port| format!("\n      - url: 127.0.0.1:{port}"));
    let backups = (0..setup.backups).map(|n| {
        format!(
            "\n      - {{id: s{n}, url: '127.0.0.1:{}', backup: true}}",
            harness.origin.backup_port(n)
        )
    });
    let health =
        setup.probe_seconds.map_or("off".into(), |every| format!("{{interval: {every}s}}"));
    format!("\n    health: {health}\n    servers:{}", String::from_iter(active.chain(backups)))
}

fn steelyard(
    harness: &Harness,
    pool: String,
    setup: Setup,
    [port, admin, listener_port]: [u16; 3],
) -> Result<Command> {
    let Setup { max_clients, option, .. } = setup;
    let listener_config = match setup.listener {
        ListenerKind::Http => String::new(),
        ListenerKind::Https => {
            format!("tls: {{listen: '127.0.0.1:{listener_port}', certificates: [{CERTIFICATE}]}}")
        }
        ListenerKind::Tcp => {
            format!("streams: [{{listen: '127.0.0.1:{listener_port}', pool: default}}]")
        }
    };
    let config = format!(
        "listen: 127.0.0.1:{port}
admin: {{listen: '127.0.0.1:{admin}'}}
max_connections: {max_clients}
{option}
{listener_config}
pools:
  default: {pool}
"
    );
    harness.work_dir.write("steelyard.yaml", config)?;
    let mut command = pinned(&harness.work_dir.steelyard, harness.proxy_core);
    command.args(["serve", "--workers", "1", "--config", "steelyard.yaml"]);
    Ok(command)
}

fn haproxy(harness: &Harness, setup: Setup, port: u16, listener_port: u16) -> Result<Command> {
    let active: String = harness
        .origin
        .active_ports()
        .iter()
        .map(|port| format!("  server b{port} 127.0.0.1:{port}\n"))
        .collect();
    let backups = (0..setup.backups)
        .map(|n| format!("  server s{n} 127.0.0.1:{} backup\n", harness.origin.backup_port(n)));
    let splice = if setup.reply == LARGE { "option splice-response" } else { "" };
    let listener_config = match setup.listener {
        ListenerKind::Http => String::new(),
        ListenerKind::Https => format!("  bind 127.0.0.1:{listener_port} ssl crt {CERTIFICATE}"),
        ListenerKind::Tcp => format!(
            "listen stream
  mode tcp
  bind 127.0.0.1:{listener_port}
  timeout connect 3s
  timeout client 75s
  timeout server 75s
  balance roundrobin
  {splice}
{active}"
        ),
    };
    let config = format!(
        "global
  nbthread 1
  maxconn {}
listen proxy
  mode http
  bind 127.0.0.1:{port}
  timeout connect 3s
  timeout client 75s
  timeout server 75s
  balance roundrobin
  http-reuse always
  option forwardfor
  {splice}
  option httpchk GET /health
  {}
{active}{}{listener_config}
",
        setup.max_clients,
        setup.probe_seconds.map_or(String::new(), |s| format!("default-server check inter {s}s")),
        String::from_iter(backups)
    );
    harness.work_dir.write("haproxy.cfg", config)?;
    let mut command = pinned("haproxy", harness.proxy_core);
    command.args(["-db", "-f", "haproxy.cfg"]);
    Ok(command)
}

fn nginx_proxy(harness: &Harness, setup: Setup, port: u16) -> String {
    let servers: String = harness
        .origin
        .active_ports()
        .iter()
        .map(|port| format!("server 127.0.0.1:{port};"))
        .collect();
    let buffers =
        if setup.reply == LARGE { "proxy_buffer_size 128k; proxy_buffers 4 128k;" } else { "" };
    format!(
        "upstream pool {{ {servers} keepalive 256; keepalive_requests 1000000000; }}
        server {{
          listen 127.0.0.1:{port} backlog=4096;
          location / {{
            proxy_pass http://pool;
            proxy_http_version 1.1;
            proxy_set_header Connection '';
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $remote_addr;
            {buffers}
          }}
        }}"
    )
}

/// nginx runs as one process with no master, so that this process's CPU time is all of nginx's.
pub fn nginx(work_dir: &WorkDir, file: &str, http: &str, core: usize) -> Result<Command> {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "daemon off; master_process off; pid {file}.pid; error_log stderr;
        events {{ worker_connections 10000; }}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} }}"
    );
    work_dir.write(file, config)?;
    let mut command = pinned("nginx", core);
    command.args(["-e", "stderr", "-c", file, "-p"]).arg(work_dir.folder.path());
    Ok(command)
}

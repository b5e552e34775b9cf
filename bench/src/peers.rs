//! The proxies under test, each with its configuration.

use std::{fs, process::Command};

use crate::{
    Result,
    harness::{Rig, Site},
    origin::{LARGE, Reply, SMALL},
    process::{Running, free_ports, pinned},
};

/// With its key.
pub const CERTIFICATE: &str = "site.pem";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Steelyard,
    Haproxy,
    Nginx,
}

/// The kind of listener that takes the load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Front {
    Http,
    Https,
    Tcp,
}

/// What a trial asks of a proxy.
#[derive(Clone, Copy)]
pub struct Setup {
    /// The peers are tuned for its size. Steelyard has no such setting.
    pub reply: Reply,
    /// nginx is set up only for HTTP.
    pub front: Front,
    pub most_clients: usize,
    /// Backup servers, which are probed and get no traffic. nginx has no probes, and takes none.
    pub spares: usize,
    /// `None` turns probes off.
    pub probe_seconds: Option<u32>,
    /// A further line for Steelyard's config file.
    pub option: &'static str,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            reply: SMALL,
            front: Front::Http,
            most_clients: 1000,
            spares: 0,
            probe_seconds: Some(2),
            option: "",
        }
    }
}

pub struct Proxy {
    pub process: Running,
    /// Plain HTTP.
    pub port: u16,
    /// That of [`Setup::front`].
    pub front: u16,
    /// Only Steelyard listens there.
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

    pub fn version(self, site: &Site) -> Result<String> {
        let output = match self {
            Self::Steelyard => Command::new(&site.steelyard).arg("--version").output(),
            Self::Haproxy => Command::new("haproxy").arg("-v").output(),
            Self::Nginx => Command::new("nginx").arg("-v").output(),
        }?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(text.lines().take(1).flat_map(|line| line.split(" - ").next()).collect())
    }

    /// Starts a fresh process with one worker, and returns once a request gets through it.
    pub async fn start(self, rig: &Rig, setup: Setup) -> Result<Proxy> {
        let [port, admin, other] = free_ports()?;
        let front = if setup.front == Front::Http { port } else { other };
        let mut command = match self {
            Self::Steelyard => {
                forget_database(&rig.site)?;
                steelyard(rig, steelyard_pool(rig, setup), setup, [port, admin, front])?
            }
            Self::Haproxy => haproxy(rig, setup, port, front)?,
            Self::Nginx => {
                nginx(&rig.site, "proxy.conf", &nginx_proxy(rig, setup, port), rig.proxy_core)?
            }
        };
        Ok(Proxy {
            process: rig.site.serve(&mut command, port, SMALL.path).await?,
            port,
            front,
            admin,
        })
    }
}

/// A Steelyard with no servers but those in its database.
pub async fn bare_steelyard(rig: &Rig) -> Result<Proxy> {
    steelyard_with(rig, &[]).await
}

/// The same, with further flags.
pub async fn steelyard_with(rig: &Rig, flags: &[&str]) -> Result<Proxy> {
    let [port, admin] = free_ports()?;
    let mut command = steelyard(rig, "{}".to_owned(), Setup::default(), [port, admin, port])?;
    Ok(Proxy {
        process: rig.site.serve(command.args(flags), admin, "/healthz").await?,
        port,
        front: port,
        admin,
    })
}

pub fn forget_database(site: &Site) -> Result<()> {
    for file in fs::read_dir(site.folder.path())? {
        let file = file?;
        if file.file_name().to_string_lossy().starts_with("steelyard.db") {
            fs::remove_file(file.path())?;
        }
    }
    Ok(())
}

fn steelyard_pool(rig: &Rig, setup: Setup) -> String {
    let busy = rig.origin.busy().iter().map(|port| format!("\n      - url: 127.0.0.1:{port}"));
    let spares = (0..setup.spares).map(|n| {
        format!("\n      - {{id: s{n}, url: '127.0.0.1:{}', backup: true}}", rig.origin.spare(n))
    });
    let health =
        setup.probe_seconds.map_or("off".into(), |every| format!("{{interval: {every}s}}"));
    format!("\n    health: {health}\n    servers:{}", String::from_iter(busy.chain(spares)))
}

fn steelyard(
    rig: &Rig,
    pool: String,
    setup: Setup,
    [port, admin, front]: [u16; 3],
) -> Result<Command> {
    let Setup { most_clients, option, .. } = setup;
    let front = match setup.front {
        Front::Http => String::new(),
        Front::Https => {
            format!("tls: {{listen: '127.0.0.1:{front}', certificates: [{CERTIFICATE}]}}")
        }
        Front::Tcp => format!("streams: [{{listen: '127.0.0.1:{front}', pool: default}}]"),
    };
    let config = format!(
        "listen: 127.0.0.1:{port}
admin: {{listen: '127.0.0.1:{admin}'}}
max_connections: {most_clients}
{option}
{front}
pools:
  default: {pool}
"
    );
    rig.site.write("steelyard.yaml", config)?;
    let mut command = pinned(&rig.site.steelyard, rig.proxy_core);
    command.args(["serve", "--workers", "1", "--config", "steelyard.yaml"]);
    Ok(command)
}

fn haproxy(rig: &Rig, setup: Setup, port: u16, front: u16) -> Result<Command> {
    let busy: String = rig
        .origin
        .busy()
        .iter()
        .map(|port| format!("  server b{port} 127.0.0.1:{port}\n"))
        .collect();
    let spares = (0..setup.spares)
        .map(|n| format!("  server s{n} 127.0.0.1:{} backup\n", rig.origin.spare(n)));
    let splice = if setup.reply == LARGE { "option splice-response" } else { "" };
    let front = match setup.front {
        Front::Http => String::new(),
        Front::Https => format!("  bind 127.0.0.1:{front} ssl crt {CERTIFICATE}"),
        Front::Tcp => format!(
            "listen stream
  mode tcp
  bind 127.0.0.1:{front}
  timeout connect 3s
  timeout client 75s
  timeout server 75s
  balance roundrobin
  {splice}
{busy}"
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
{busy}{}{front}
",
        setup.most_clients,
        setup.probe_seconds.map_or(String::new(), |s| format!("default-server check inter {s}s")),
        String::from_iter(spares)
    );
    rig.site.write("haproxy.cfg", config)?;
    let mut command = pinned("haproxy", rig.proxy_core);
    command.args(["-db", "-f", "haproxy.cfg"]);
    Ok(command)
}

fn nginx_proxy(rig: &Rig, setup: Setup, port: u16) -> String {
    let servers: String =
        rig.origin.busy().iter().map(|port| format!("server 127.0.0.1:{port};")).collect();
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

/// One process with no master, so that its own CPU time is all of nginx's.
pub fn nginx(site: &Site, file: &str, http: &str, core: usize) -> Result<Command> {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "daemon off; master_process off; pid {file}.pid; error_log stderr;
        events {{ worker_connections 10000; }}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} }}"
    );
    site.write(file, config)?;
    let mut command = pinned("nginx", core);
    command.args(["-e", "stderr", "-c", file, "-p"]).arg(site.folder.path());
    Ok(command)
}

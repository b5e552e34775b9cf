//! A running `steelyard` process, with helpers that call its admin API and its proxy.

use std::{collections::BTreeMap, net::SocketAddr, process::ExitStatus};

use reqwest::{Client, Method, RequestBuilder};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::{Backend, TestDir, WAIT_TIMEOUT, http1::SocketExt, wait_until, with_timeout};

/// A config with a short probe interval. The probe timeout is long, so that a busy machine does not
/// fail a probe.
pub const FAST_PROBES: &str = "pools: {default: {health: \
    {interval: 50ms, timeout: 10s, backoff: {initial: 20ms, max: 80ms}}}}";

pub struct Balancer {
    pub(super) process: Child,
    pub dir: TestDir,
    pub proxy: String,
    pub admin: String,
    pub client: Client,
}

impl Balancer {
    /// Starts a balancer with [`FAST_PROBES`] and no servers.
    pub async fn start() -> Self {
        TestDir::new().serve(FAST_PROBES).await
    }

    /// Starts a balancer whose pool `default` has `settings`, written in YAML flow style.
    pub async fn with_pool(settings: &str) -> Self {
        TestDir::new().serve(&format!("pools: {{default: {{{settings}}}}}")).await
    }

    pub async fn with(backends: &[&Backend]) -> Self {
        let balancer = Self::start().await;
        for backend in backends {
            balancer.register_healthy(json!({"id": backend.name, "url": backend.url()})).await;
        }
        balancer
    }

    /// Builds a `steelyard` subcommand that talks to this balancer.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.dir.command(arguments);
        command.env("STEELYARD_ADMIN", &self.admin);
        command
    }

    /// Runs a subcommand. Returns its stdout if it succeeds, and its stderr if it fails.
    pub async fn run(&self, arguments: &str) -> Result<String, String> {
        let output = with_timeout(self.command(arguments).output()).await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    pub async fn reload(&self, yaml: &str) -> Value {
        self.dir.write("steelyard.yaml", yaml);
        self.ok("POST /api/reload", "").await
    }

    /// Sends `token` with every later request from this client.
    pub fn use_token(&mut self, token: &str) {
        let header = (reqwest::header::AUTHORIZATION, format!("Bearer {token}").parse().unwrap());
        let client = Client::builder().no_proxy().timeout(WAIT_TIMEOUT);
        self.client = client.default_headers([header].into_iter().collect()).build().unwrap();
    }

    /// The address of an HTTPS or stream listener, by its index in `GET /api/status`.
    pub async fn listener(&self, index: usize) -> SocketAddr {
        self.ok("GET /api/status", "").await["listeners"][index]["address"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn thread_count(&self, prefix: &str) -> usize {
        let thread_count = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
        let names = thread_count
            .filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("comm")).ok());
        names.filter(|name| name.starts_with(prefix)).count()
    }

    /// The most resident memory that the process has had so far.
    pub fn peak_memory_mib(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        kib.unwrap().trim().parse::<usize>().unwrap() / 1024
    }

    pub fn pid(&self) -> u32 {
        self.process.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid().cast_signed()).unwrap(), signal).unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        with_timeout(self.process.wait()).await.unwrap()
    }

    /// Kills the process with SIGKILL, and returns its directory for a restart.
    pub async fn crash(mut self) -> TestDir {
        self.process.kill().await.unwrap();
        self.dir.clone()
    }

    /// Kills the process, and starts a new one with the same config file.
    pub async fn crash_and_restart(self) -> Self {
        let dir = self.crash().await;
        dir.start(&mut dir.command("serve --config steelyard.yaml")).await
    }

    /// Builds a request to the admin API. `route` is a method and a path: `GET /api/servers`.
    pub fn request(&self, route: &str) -> RequestBuilder {
        let (method, path) = route.split_once(' ').unwrap();
        self.client.request(method.parse::<Method>().unwrap(), format!("{}{path}", self.admin))
    }

    pub async fn call(&self, route: &str, body: impl ToString) -> (u16, Value) {
        let response = self.request(route).body(body.to_string()).send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap_or_default())
    }

    pub async fn ok(&self, route: &str, body: impl ToString) -> Value {
        let (status, reply) = self.call(route, body).await;
        assert!(status < 300, "{route}: {reply}");
        reply
    }

    pub async fn register(&self, body: Value) -> Value {
        self.ok("POST /register", body).await
    }

    /// Registers a server with probes off. The server is healthy at once, and only failed requests
    /// can mark it unhealthy.
    pub async fn add(&self, id: &str, address: impl ToString) {
        self.register(json!({"id": id, "url": address.to_string(), "health": "off"})).await;
    }

    pub async fn has_event(&self, kind: &str) -> bool {
        let events = self.ok("GET /api/events", "").await;
        events["events"].as_array().unwrap().iter().any(|event| event["kind"] == kind)
    }

    /// Sends the raw bytes of `request` on a new connection. Returns the reply's status and body.
    pub async fn send_raw(&self, request: &str) -> (u16, String) {
        let mut client = self.connect().await;
        client.send(request).await;
        client.read_reply().await
    }

    /// Registers a server and waits until it is healthy.
    pub async fn register_healthy(&self, body: Value) {
        self.wait_for_state(self.register(body).await["id"].as_str().unwrap(), "healthy").await;
    }

    pub async fn servers(&self) -> Vec<Value> {
        self.ok("GET /api/servers", "").await["servers"].as_array().unwrap().clone()
    }

    pub async fn server(&self, id: &str) -> Value {
        self.ok(&format!("GET /api/servers/{id}"), "").await
    }

    pub async fn wait_for_field(&self, id: &str, field: &str, value: impl Into<Value>) -> Value {
        let (value, mut server) = (value.into(), Value::Null);
        wait_until(&format!("{id} has {field} {value}"), async || {
            server = self.server(id).await;
            server[field] == value
        })
        .await;
        server
    }

    pub async fn wait_for_state(&self, id: &str, state: &str) -> Value {
        self.wait_for_field(id, "state", state).await
    }

    /// Each state that a server has entered since the balancer last started, with the reason.
    pub async fn state_history(&self, id: &str) -> Vec<String> {
        let events = self.ok("GET /api/events", "").await;
        let mut runs =
            events["events"].as_array().unwrap().rsplit(|event| event["kind"] == "started");
        let changes = runs
            .next()
            .unwrap()
            .iter()
            .filter(|event| event["server"] == id && event["to"].is_string());
        changes
            .map(|event| format!("{}: {}", event["to"], event["reason"]).replace('"', ""))
            .collect()
    }

    /// Sends one GET through the proxy. Returns the reply's status and body.
    pub async fn get(&self, path: &str) -> (u16, String) {
        let response = self.client.get(format!("{}{path}", self.proxy)).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// Sends `count` requests in sequence and joins the reply bodies, which shows the order of the
    /// servers.
    pub async fn joined_bodies(&self, count: usize) -> String {
        let mut bodies = String::new();
        for _ in 0..count {
            bodies += &self.get("/").await.1;
        }
        bodies
    }

    /// Sends `count` requests, and counts how often each reply body came back.
    pub async fn count_bodies(&self, count: usize) -> Value {
        let mut bodies = BTreeMap::<String, usize>::new();
        for _ in 0..count {
            *bodies.entry(self.get("/").await.1).or_default() += 1;
        }
        json!(bodies)
    }

    pub async fn connect(&self) -> TcpStream {
        TcpStream::connect(self.proxy.trim_start_matches("http://")).await.unwrap()
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the balancer's log\n{}", self.dir.log());
        }
    }
}

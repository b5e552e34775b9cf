//! An open-loop load generator: each request is sent on schedule, however slow earlier requests
//! are.

mod plan;
mod report;

use std::time::Duration;

pub use plan::{Amount, Load, LoadPath};
pub use report::LoadReport;
pub(crate) use report::{LoadStats, Outcome, format_millis};
use reqwest::{Client, RequestBuilder, Url, redirect::Policy};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, interval, sleep_until, timeout},
};

use crate::{
    Error, Run,
    balancer::root_cause,
    run::{REPORT_INTERVAL, RunContext},
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How long in-flight requests may take to finish after a stop.
const STOP_GRACE: Duration = Duration::from_secs(1);
const MAX_IN_FLIGHT: usize = 4096;
/// A timer can fire this late. That delay is not the target's fault, so it does not count as
/// latency.
const TIMER_SLACK: Duration = Duration::from_millis(2);

impl Load {
    /// Sends the traffic to `url`, such as `http://127.0.0.1:8080`. A path in it replaces
    /// [`Self::path`].
    pub fn start(&self, url: &str) -> Result<Run<LoadReport>, Error> {
        let mut generator = LoadGenerator::new(self, url)?;
        let first = generator.stats.report(self.planned());
        Run::start(first, async move |context| generator.run(context).await)
    }
}

pub(crate) struct LoadGenerator {
    load: Load,
    origin: String,
    client: Client,
    pub stats: LoadStats,
    in_flight: JoinSet<Outcome>,
    cancel: watch::Sender<()>,
}

impl LoadGenerator {
    pub fn new(load: &Load, url: &str) -> Result<Self, Error> {
        let bad_url = || Error::invalid("the target is a URL like http://127.0.0.1:8080");
        let rest = url.trim().split_once("://").map_or(Ok(url.trim()), |(scheme, rest)| {
            scheme.eq_ignore_ascii_case("http").then_some(rest).ok_or_else(bad_url)
        })?;
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let origin = Url::parse(&format!("http://{host}")).map_err(|_| bad_url())?.origin();
        let mut load = load.clone();
        if path.len() > 1 {
            load.path = path.parse()?;
        }
        // A redirect could lead the load to some other host.
        let client = Client::builder().no_proxy().redirect(Policy::none()).timeout(REQUEST_TIMEOUT);
        let client = client.user_agent("steelyard-load").build();
        let client = client.map_err(|error| Error::System(error.to_string()))?;
        let (stats, in_flight) = (LoadStats::new()?, JoinSet::new());
        Ok(Self {
            load,
            origin: origin.ascii_serialization(),
            client,
            stats,
            in_flight,
            cancel: watch::Sender::new(()),
        })
    }

    async fn run(&mut self, context: &RunContext<LoadReport>) {
        let planned = self.load.planned();
        let publish = |stats: &LoadStats| drop(context.report.send_replace(stats.report(planned)));
        tokio::select! {
            () = async { self.send(planned, publish).await; self.wait_for_in_flight(publish).await } => {}
            () = context.stop_requested() => {}
        }
        // Hanging requests are the likeliest reason for a stop, so they must be counted.
        let _ = timeout(STOP_GRACE, self.wait_for_in_flight(publish)).await;
        self.cancel.send_replace(());
        self.wait_for_in_flight(publish).await;
        publish(&self.stats);
    }

    /// Sends `count` requests, and does not wait for the replies. The future can be dropped safely.
    pub async fn send(&mut self, count: u64, publish: impl Fn(&LoadStats)) {
        let (start, first, mut reports) =
            (Instant::now(), self.stats.sent, interval(REPORT_INTERVAL));
        let rate = f64::from(self.load.rate.get());
        let due = |sent: u64| start + Duration::from_secs_f64((sent - first) as f64 / rate);
        while self.stats.sent - first < count {
            tokio::select! {
                () = sleep_until(due(self.stats.sent)) => {
                    let now = Instant::now();
                    while self.stats.sent - first < count && due(self.stats.sent) <= now {
                        self.send_one(due(self.stats.sent));
                    }
                }
                Some(Ok(outcome)) = self.in_flight.join_next() => self.stats.record(outcome),
                _ = reports.tick() => publish(&self.stats),
            }
        }
    }

    /// Waits until no request is in flight.
    pub async fn wait_for_in_flight(&mut self, publish: impl Fn(&LoadStats)) {
        let mut reports = interval(REPORT_INTERVAL);
        while !self.in_flight.is_empty() {
            tokio::select! {
                Some(Ok(outcome)) = self.in_flight.join_next() => self.stats.record(outcome),
                _ = reports.tick() => publish(&self.stats),
            }
        }
    }

    fn send_one(&mut self, due: Instant) {
        self.stats.sent += 1;
        while let Some(Ok(outcome)) = self.in_flight.try_join_next() {
            self.stats.record(outcome);
        }
        if self.in_flight.len() >= MAX_IN_FLIGHT {
            let failure = Some(format!("not sent, with {MAX_IN_FLIGHT} unanswered"));
            return self.stats.record(Outcome { failure, ..Outcome::default() });
        }
        let key = self.load.random_key(&mut rand::rng());
        let mut request =
            self.client.get(format!("{}{}", self.origin, self.load.path.with_key(key)));
        if let Some(host) = &self.load.host {
            request = request.header("host", host);
        }
        self.in_flight.spawn(exchange(
            request.header("x-hash-key", key),
            due,
            self.cancel.subscribe(),
        ));
    }
}

/// Sends one request. Its latency is measured from when it was due, so a generator that falls
/// behind hides no delay.
async fn exchange(
    request: RequestBuilder,
    due: Instant,
    mut cancel: watch::Receiver<()>,
) -> Outcome {
    let start = Instant::now().min(due + TIMER_SLACK);
    let mut outcome = Outcome::default();
    let exchanged = async {
        let mut response = request.send().await.map_err(|error| describe_error(&error, None))?;
        let named =
            ["x-backend-server", "x-stub-id"].iter().find_map(|name| response.headers().get(*name));
        outcome.server =
            named.and_then(|id| id.to_str().ok()).map(|id| id.chars().take(128).collect());
        outcome.status = Some(response.status().as_u16());
        while response
            .chunk()
            .await
            .map_err(|error| describe_error(&error, Some("body cut off")))?
            .is_some()
        {}
        match response.status() {
            status if status.is_server_error() => Err(format!("status {}", status.as_u16())),
            _ => Ok(()),
        }
    };
    outcome.failure = tokio::select! {
        result = exchanged => result.err(),
        _ = cancel.changed() => Some("no reply when stopped".to_owned()),
    };
    outcome.latency = Some(start.elapsed());
    outcome
}

fn describe_error(error: &reqwest::Error, fallback: Option<&str>) -> String {
    match fallback {
        _ if error.is_timeout() => format!("no reply in {REQUEST_TIMEOUT:?}"),
        Some(message) => message.to_owned(),
        None => root_cause(error),
    }
}

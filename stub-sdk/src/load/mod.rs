//! Open-loop traffic: each request leaves on schedule, however slow the earlier ones are.

mod plan;
mod report;

use std::time::Duration;

pub use plan::{Amount, Load, LoadPath};
pub use report::LoadReport;
pub(crate) use report::{Outcome, Tally, brief};
use reqwest::{Client, RequestBuilder, Url, redirect::Policy};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, interval, sleep_until, timeout},
};

use crate::{
    Error, Run,
    balancer::root_cause,
    run::{REPORT_EVERY, Runner},
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// How long the requests that are out have after a stop.
const LAST_CALL: Duration = Duration::from_secs(1);
const MOST_WAITING: usize = 4096;
/// A timer fires up to this late by itself, which is not the target's doing.
const TIMER_SLACK: Duration = Duration::from_millis(2);

impl Load {
    /// Sends the traffic to `url`, such as `http://127.0.0.1:8080`. A path in it replaces
    /// [`Self::path`].
    pub fn start(&self, url: &str) -> Result<Run<LoadReport>, Error> {
        let mut sender = Sender::new(self, url)?;
        let first = sender.tally.report(self.planned());
        Run::start(first, async move |runner| sender.run(runner).await)
    }
}

pub(crate) struct Sender {
    load: Load,
    origin: String,
    client: Client,
    pub tally: Tally,
    waiting: JoinSet<Outcome>,
    give_up: watch::Sender<()>,
}

impl Sender {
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
        let client = Client::builder().no_proxy().redirect(Policy::none()).timeout(TIMEOUT);
        let client = client.user_agent("steelyard-load").build();
        let client = client.map_err(|error| Error::System(error.to_string()))?;
        let (tally, waiting) = (Tally::new()?, JoinSet::new());
        Ok(Self {
            load,
            origin: origin.ascii_serialization(),
            client,
            tally,
            waiting,
            give_up: watch::Sender::new(()),
        })
    }

    async fn run(&mut self, runner: &Runner<LoadReport>) {
        let planned = self.load.planned();
        let publish = |tally: &Tally| drop(runner.report.send_replace(tally.report(planned)));
        tokio::select! {
            () = async { self.send(planned, publish).await; self.settle(publish).await } => {}
            () = runner.told_to_stop() => {}
        }
        // Those that hang are the likeliest reason for a stop, so they must not go uncounted.
        let _ = timeout(LAST_CALL, self.settle(publish)).await;
        self.give_up.send_replace(());
        self.settle(publish).await;
        publish(&self.tally);
    }

    /// Returns once the last of `count` requests has left. It may be dropped at any point.
    pub async fn send(&mut self, count: u64, publish: impl Fn(&Tally)) {
        let (began, first, mut reports) = (Instant::now(), self.tally.sent, interval(REPORT_EVERY));
        let rate = f64::from(self.load.rate.get());
        let due = |sent: u64| began + Duration::from_secs_f64((sent - first) as f64 / rate);
        while self.tally.sent - first < count {
            tokio::select! {
                () = sleep_until(due(self.tally.sent)) => {
                    let now = Instant::now();
                    while self.tally.sent - first < count && due(self.tally.sent) <= now {
                        self.send_one(due(self.tally.sent));
                    }
                }
                Some(Ok(outcome)) = self.waiting.join_next() => self.tally.count(outcome),
                _ = reports.tick() => publish(&self.tally),
            }
        }
    }

    /// Waits for the requests that are still out.
    pub async fn settle(&mut self, publish: impl Fn(&Tally)) {
        let mut reports = interval(REPORT_EVERY);
        while !self.waiting.is_empty() {
            tokio::select! {
                Some(Ok(outcome)) = self.waiting.join_next() => self.tally.count(outcome),
                _ = reports.tick() => publish(&self.tally),
            }
        }
    }

    fn send_one(&mut self, due: Instant) {
        self.tally.sent += 1;
        while let Some(Ok(outcome)) = self.waiting.try_join_next() {
            self.tally.count(outcome);
        }
        if self.waiting.len() >= MOST_WAITING {
            let failure = Some(format!("not sent, with {MOST_WAITING} unanswered"));
            return self.tally.count(Outcome { failure, ..Outcome::default() });
        }
        let key = self.load.draw_key(&mut rand::rng());
        let mut request =
            self.client.get(format!("{}{}", self.origin, self.load.path.with_key(key)));
        if let Some(host) = &self.load.host {
            request = request.header("host", host);
        }
        self.waiting.spawn(exchange(
            request.header("x-hash-key", key),
            due,
            self.give_up.subscribe(),
        ));
    }
}

/// Timed from when it was due, so a generator that falls behind hides no delay.
async fn exchange(
    request: RequestBuilder,
    due: Instant,
    mut give_up: watch::Receiver<()>,
) -> Outcome {
    let began = Instant::now().min(due + TIMER_SLACK);
    let mut outcome = Outcome::default();
    let exchanged = async {
        let mut response = request.send().await.map_err(|error| describe(&error, None))?;
        let named =
            ["x-backend-server", "x-stub-id"].iter().find_map(|name| response.headers().get(*name));
        outcome.server =
            named.and_then(|id| id.to_str().ok()).map(|id| id.chars().take(128).collect());
        outcome.status = Some(response.status().as_u16());
        while response
            .chunk()
            .await
            .map_err(|error| describe(&error, Some("body cut off")))?
            .is_some()
        {}
        match response.status() {
            status if status.is_server_error() => Err(format!("status {}", status.as_u16())),
            _ => Ok(()),
        }
    };
    outcome.failure = tokio::select! {
        result = exchanged => result.err(),
        _ = give_up.changed() => Some("no reply when stopped".to_owned()),
    };
    outcome.took = Some(began.elapsed());
    outcome
}

fn describe(error: &reqwest::Error, usual: Option<&str>) -> String {
    match usual {
        _ if error.is_timeout() => format!("no reply in {TIMEOUT:?}"),
        Some(words) => words.to_owned(),
        None => root_cause(error),
    }
}

//! The trials, which are the benchmarks that `make bench` can run by name. Most have a target.

mod cost;
mod latency;
mod listeners;
mod many_clients;
mod nodes;
mod overhead;
mod registration;

use crate::{
    Result,
    harness::Harness,
    load::wrk::Load,
    origin::{LARGE, SMALL},
    peers::{ListenerKind, Peer},
    report::{Report, Series, verdict},
};

const DEFAULT_LOAD: Load = Load { reply: SMALL, keep_alive: true, listener: ListenerKind::Http };

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Trial {
    /// CPU per request, with 128-byte replies
    Small,
    /// The same with 64 KiB replies
    Large,
    /// The same with a new connection for each request
    Connect,
    /// CPU per request over HTTPS
    Https,
    /// CPU per request through a TCP stream
    Tcp,
    /// Latency at half the peers' capacity
    Latency,
    /// Memory per idle client
    Idle,
    /// 400 connections at once
    Burst,
    /// What five dashboards add to a request
    Dashboards,
    /// What a rate limit and the access log add to a request
    Options,
    /// What 10,000 servers add to a request
    Servers,
    /// 10,000 registrations
    Register,
    /// From a registration to the server's first request
    Join,
    /// Three nodes that share a PostgreSQL
    Nodes,
}

impl Trial {
    pub async fn run(self, harness: &Harness) -> Result<Report> {
        match self {
            Self::Small => cost::compare(harness, "128-byte replies", DEFAULT_LOAD, 0.9).await,
            Self::Large => {
                let load = Load { reply: LARGE, ..DEFAULT_LOAD };
                cost::compare(harness, "64 KiB replies", load, 1.0).await
            }
            Self::Connect => {
                let load = Load { keep_alive: false, ..DEFAULT_LOAD };
                cost::compare(harness, "A new connection for each request", load, 1.0).await
            }
            Self::Https => listeners::compare(harness, "HTTPS", ListenerKind::Https).await,
            Self::Tcp => listeners::compare(harness, "TCP", ListenerKind::Tcp).await,
            Self::Latency => latency::compare(harness).await,
            Self::Idle => many_clients::idle(harness).await,
            Self::Burst => many_clients::burst(harness).await,
            Self::Dashboards => overhead::dashboards(harness).await,
            Self::Options => overhead::options(harness).await,
            Self::Servers => overhead::servers(harness).await,
            Self::Register => registration::throughput(harness).await,
            Self::Join => registration::first_request(harness).await,
            Self::Nodes => nodes::measure(harness).await,
        }
    }
}

/// A row for each of [`Peer::ALL`], whose results `by_peer` holds in that order.
fn peer_rows<T>(by_peer: &[Vec<T>], cells: impl Fn(&[T]) -> Vec<String>) -> Vec<Vec<String>> {
    let row = |(peer, rounds): (Peer, &Vec<T>)| [vec![peer.name().into()], cells(rounds)].concat();
    std::iter::zip(Peer::ALL, by_peer).map(row).collect()
}

/// Reports the ratio of Steelyard's `metric` to each peer's, and compares the higher ratio with
/// `target`.
fn against_better_peer<T>(by_peer: &[Vec<T>], metric: fn(&T) -> f64, target: f64) -> String {
    let own = Series::of(&by_peer[0], metric);
    let ratio = |peer: usize| (Peer::ALL[peer], own.ratio_to(&Series::of(&by_peer[peer], metric)));
    let ratios = [ratio(1), ratio(2)];
    let shown = ratios.each_ref().map(|(peer, ratio)| format!("{ratio:.2} of {}", peer.name()));
    let worst = ratios[0].1.median().max(ratios[1].1.median());
    format!("{}.\n{}", shown.join(", "), verdict("Against the better peer", worst, target, "×"))
}

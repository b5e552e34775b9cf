//! The things measured. Most have a target.

mod cost;
mod latency;
mod listeners;
mod many_clients;
mod nodes;
mod overhead;
mod registration;

use crate::{
    Result,
    harness::Rig,
    load::wrk::Load,
    origin::{LARGE, SMALL},
    peers::{Front, Peer},
    report::{Report, Series, verdict},
};

const USUAL_LOAD: Load = Load { reply: SMALL, keeps_alive: true, front: Front::Http };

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
    pub async fn run(self, rig: &Rig) -> Result<Report> {
        match self {
            Self::Small => cost::compare(rig, "128-byte replies", USUAL_LOAD, 0.9).await,
            Self::Large => {
                let load = Load { reply: LARGE, ..USUAL_LOAD };
                cost::compare(rig, "64 KiB replies", load, 1.0).await
            }
            Self::Connect => {
                let load = Load { keeps_alive: false, ..USUAL_LOAD };
                cost::compare(rig, "A new connection for each request", load, 1.0).await
            }
            Self::Https => listeners::compare(rig, "HTTPS", Front::Https).await,
            Self::Tcp => listeners::compare(rig, "TCP", Front::Tcp).await,
            Self::Latency => latency::compare(rig).await,
            Self::Idle => many_clients::idle(rig).await,
            Self::Burst => many_clients::burst(rig).await,
            Self::Dashboards => overhead::dashboards(rig).await,
            Self::Options => overhead::options(rig).await,
            Self::Servers => overhead::servers(rig).await,
            Self::Register => registration::many(rig).await,
            Self::Join => registration::first_request(rig).await,
            Self::Nodes => nodes::share(rig).await,
        }
    }
}

/// A row for each of [`Peer::ALL`], whose results `by_peer` holds in that order.
fn peer_rows<T>(by_peer: &[Vec<T>], cells: impl Fn(&[T]) -> Vec<String>) -> Vec<Vec<String>> {
    let row = |(peer, rounds): (Peer, &Vec<T>)| [vec![peer.name().into()], cells(rounds)].concat();
    std::iter::zip(Peer::ALL, by_peer).map(row).collect()
}

/// Steelyard's `figure` over that of the peer which gives the higher ratio.
fn against_better_peer<T>(by_peer: &[Vec<T>], figure: fn(&T) -> f64, most: f64) -> String {
    let own = Series::of(&by_peer[0], figure);
    let ratio = |peer: usize| (Peer::ALL[peer], own.over(&Series::of(&by_peer[peer], figure)));
    let ratios = [ratio(1), ratio(2)];
    let shown = ratios.each_ref().map(|(peer, ratio)| format!("{ratio:.2} of {}", peer.name()));
    let worst = ratios[0].1.median().max(ratios[1].1.median());
    format!("{}.\n{}", shown.join(", "), verdict("Against the better peer", worst, most, "×"))
}

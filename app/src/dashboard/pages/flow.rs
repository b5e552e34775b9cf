//! The flow graph, from the listener through the pools to the servers. Moving dots show requests.

use leptos::prelude::*;

use crate::dashboard::{
    data::{FlowBranch, FlowNode, Page, Tone, TrafficStats},
    format,
    live::Live,
    widgets::{link, list, live_view, note, panel},
};

/// In pixels a second, as in `style/flow.css`.
const DOT_SPEED: f64 = 60.0;
/// The limit for the busiest edge. Above it, one dot stands for several requests.
const MAX_DOTS_PER_SECOND: f64 = 6.0;

pub fn flow(live: Live) -> AnyView {
    let per_dot = Memo::new(move |_| {
        let busiest = live.flow.read().iter().map(|branch| branch.pool.requests).max().unwrap_or(0);
        let mut scales = (0..9).flat_map(|power| [1, 2, 5].map(|step| step * 10_u32.pow(power)));
        // The margin keeps a steady rate from flickering between two scales.
        scales
            .find(|&scale| {
                TrafficStats::per_second(busiest) <= 1.2 * MAX_DOTS_PER_SECOND * f64::from(scale)
            })
            .filter(|_| busiest > 0)
    });
    let key = live_view(move || match per_dot.get() {
        None if live.latest.read().figures.requests > 0 => note("No request reaches a server"),
        None if live.setup.read().has_lab => {
            link(Page::Lab.path(), "No traffic now. Send some from the lab")
        }
        None => note("No traffic now"),
        Some(count) => note(format!("One dot is {}", format::plural(count, "request", "requests"))),
    });
    let graph = live_view(move || {
        let (branches, per_dot) = (live.flow.read(), f64::from(per_dot.get().unwrap_or(1)));
        let address = live.setup.read().proxy_url.replace("http://", "");
        let TrafficStats { requests, failures, .. } = live.latest.read().figures;
        let listener = FlowNode {
            label: "Listener".to_owned(),
            note: address,
            href: Page::Requests.path(),
            tone: Tone::Quiet,
            requests,
            failures,
        };
        let pools: Vec<_> =
            branches.iter().map(|branch| (&branch.pool, branch.servers.len().max(1))).collect();
        view! {
            <div class="flow">
                {node("node listener", &listener)} {edges(&pools, per_dot)}
                <ul class="branches">{list(branches.iter().map(|own| branch(own, per_dot)))}</ul>
            </div>
        }
        .into_any()
    });
    panel("Traffic flow", key, graph)
}

fn branch(FlowBranch { pool, servers }: &FlowBranch, per_dot: f64) -> AnyView {
    let leaves = servers.iter().map(|server| view! { <li>{node("node", server)}</li> }.into_any());
    let ends: Vec<_> = servers.iter().map(|server| (server, 1)).collect();
    let leaves = view! { <ul class="leaves">{list(leaves)}</ul> };
    view! { <li>{node("node", pool)} {edges(&ends, per_dot)} {leaves}</li> }.into_any()
}

fn node(class: &'static str, node: &FlowNode) -> AnyView {
    view! {
        <a
            class=class
            href=node.href.clone()
            data-tone=node.tone.as_str()
            data-node=node.label.clone()
        >
            <b>{node.label.clone()}</b>
            <span class="number">
                {format!("{}/s", format::number(TrafficStats::per_second(node.requests)))}
            </span>
            <small class="marked">{node.note.clone()}</small>
        </a>
    }
    .into_any()
}

/// Draws an edge from the middle of the left side to each node in `ends`. The number beside a node
/// is how many rows it takes up.
fn edges(ends: &[(&FlowNode, usize)], per_dot: f64) -> AnyView {
    let (middle, mut above) = (ends.iter().map(|(_, rows)| rows).sum::<usize>(), 0);
    let paths = ends.iter().map(|(node, rows)| {
        let end = 2 * above + rows;
        above += rows;
        let curve = format!("M0 {middle}C5 {middle} 5 {end} 10 {end}");
        let dots = TrafficStats::per_second(node.requests) / per_dot;
        let width = format!("{:.1}", 1.5 + 7.0 * (dots / MAX_DOTS_PER_SECOND).min(1.0));
        view! {
            <g data-tone=node.tone.as_str() class:idle=node.requests == 0>
                <path class="wire" d=curve.clone() stroke-width=width />
                <path class="dots" d=curve stroke-dasharray=format!("0 {}", gap(dots)) />
            </g>
        }
        .into_any()
    });
    let paths = list(paths);
    view! {
        <div class="edges">
            <svg
                viewBox=format!("0 0 10 {}", 2 * middle.max(1))
                preserveAspectRatio="none"
                aria-hidden="true"
            >
                {paths}
            </svg>
        </div>
    }
    .into_any()
}

/// The pixels between two dots. The gap changes in steps, because every change makes the dots jump.
fn gap(dots_per_second: f64) -> u32 {
    const STEP: f64 = 1.25;
    STEP.powf((DOT_SPEED / dots_per_second).log(STEP).round()).min(1200.0) as u32
}

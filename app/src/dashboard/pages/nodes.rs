//! `/nodes`: the balancers that share the database, and where they see a server differently.

use lb_core::model::{Disagreement, NodeState, NodeVerdict, NodeView};
use leptos::prelude::*;

use crate::dashboard::{
    data::{Page, Tone},
    format,
    live::Live,
    widgets::{
        badge, cell, empty, heading, link, list, live_view, note, nothing, panel, table, when,
    },
};

const COLUMNS: [&str; 7] = ["Node", "State", "#Healthy", "#Up for", "#Proxy", "#Admin", "#Version"];
const ALONE: &str = "This balancer has its database to itself. To run several nodes with one \
                     registry, start each with --database postgres://…";

pub fn page(live: Live) -> AnyView {
    let has_nodes = move || live.setup.read().has_nodes;
    view! {
        {heading("Nodes", nothing())}
        {when(move || !has_nodes(), || view! { <p class="panel empty">{ALONE}</p> }.into_any())}
        {when(has_nodes, move || cluster(live))}
    }
    .into_any()
}

fn cluster(live: Live) -> AnyView {
    let rows = live_view(move || list(live.fleet.read().nodes.iter().map(|it| node(live, it))));
    let count = live_view(move || {
        let cluster = live.fleet.read();
        let all = format::plural(cluster.disputed, "server", "servers");
        match cluster.differences.len() {
            0 => nothing(),
            shown if shown < cluster.disputed => note(format!("The first {shown} of {all}")),
            _ => note(all),
        }
    });
    view! {
        <div class="panel">{table("rows", &COLUMNS, rows)}</div>
        {panel("Where their views differ", count, live_view(move || differences(live)))}
    }
    .into_any()
}

fn node(live: Live, node: &NodeView) -> AnyView {
    let now = live.second.get();
    let tone = match node.state {
        NodeState::Live => Tone::Good,
        NodeState::Silent => Tone::Bad,
        NodeState::CutOff => Tone::Warn,
        NodeState::Stopped | NodeState::Unknown => Tone::Quiet,
    };
    let remark = match (node.is_this, node.same_config) {
        (true, _) => note("This node"),
        (_, false) => note("Its pools or routes differ"),
        _ => nothing(),
    };
    let if_running = |figure: String| match node.state {
        NodeState::Live | NodeState::CutOff => figure,
        _ => "–".to_owned(),
    };
    let [healthy, servers] = [node.healthy, node.servers].map(|it| format::count(it as u64));
    view! {
        <tr>
            <th scope="row">{node.name.to_string()} {remark}</th>
            <td>{badge(tone, &format::node_status(node, now))}</td>
            {cell("Healthy", if_running(format!("{healthy} of {servers}")))}
            {cell("Up for", if_running(format::duration(now.since(node.started_at))))}
            {cell("Proxy", node.listen.clone())}
            {cell("Admin", node.admin.clone())}
            {cell("Version", node.version.clone())}
        </tr>
    }
    .into_any()
}

fn differences(live: Live) -> AnyView {
    let row = |Disagreement { server, pool, views }: &Disagreement| {
        view! {
            <tr>
                <th scope="row">
                    {link(Page::Server(server.to_string()).path(), server.as_str())}
                    {note(format!("In pool {pool}"))}
                </th>
                <td class="target">{node_verdicts(views)}</td>
            </tr>
        }
        .into_any()
    };
    let cluster = live.fleet.read();
    match &cluster.differences[..] {
        _ if cluster.nodes.iter().any(|node| node.state == NodeState::CutOff) => {
            empty("That is not known while this node cannot use the database.")
        }
        [] => empty("The live nodes agree about every server."),
        all => {
            table("rows differences", &["Server", "As the nodes see it"], list(all.iter().map(row)))
        }
    }
}

pub fn node_verdicts(views: &[NodeVerdict]) -> AnyView {
    let line = |view: &NodeVerdict| {
        view! {
            <li>
                {badge(Tone::of(view.state), view.state.as_str())}
                <p>
                    {format!("for {} ", format::node_names(&view.nodes))}
                    <span class="note reason">{format::verdict_reason(view)}</span>
                </p>
            </li>
        }
        .into_any()
    };
    view! { <ul class="opinions">{list(views.iter().map(line))}</ul> }.into_any()
}

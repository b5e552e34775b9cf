//! Builds the flow graph. When there are many servers or pools they are grouped, but those with
//! problems stay visible on their own.

use std::collections::BTreeMap;

use super::pool::Pool;
use crate::dashboard::{
    data::{FlowBranch, FlowNode, Page, ServerRow, Tone},
    format,
};

const MAX_POOLS: usize = 6;
const MAX_SERVERS: usize = 8;
const MAX_PROBLEM_SERVERS: usize = 3;

pub fn branches(pools: &[Pool]) -> Vec<FlowBranch> {
    let mut pools: Vec<_> = pools.iter().filter(|pool| !pool.servers.is_empty()).collect();
    let mut rest = Vec::new();
    if pools.len() > MAX_POOLS {
        // Sorting by traffic would reorder the pools every second.
        pools.sort_by_key(|pool| (pool.row.tone, std::cmp::Reverse(pool.servers.len())));
        rest = pools.split_off(MAX_POOLS - 1);
    }
    let mut branches: Vec<_> = pools.into_iter().map(branch).collect();
    if let Some(worst) = rest.first() {
        let rows: Vec<_> = rest.iter().flat_map(|pool| &pool.servers).collect();
        let (label, note) =
            (format!("{} more pools", rest.len()), format::plural(rows.len(), "server", "servers"));
        branches.push(FlowBranch {
            pool: node(label, note, Page::Pools.path(), worst.row.tone, &rows),
            servers: Vec::new(),
        });
    }
    branches
}

fn branch(Pool { row, servers }: &Pool) -> FlowBranch {
    let (name, all) = (row.view.name.to_string(), Vec::from_iter(servers));
    let page = Page::Pool(name.clone());
    let (mut nodes, mut groups) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for server in servers {
        if servers.len() <= MAX_SERVERS
            || (server.trouble.is_some() && nodes.len() < MAX_PROBLEM_SERVERS)
        {
            nodes.push(single(server));
        } else {
            groups.entry(server.status()).or_default().push(server);
        }
    }
    nodes.extend(groups.into_iter().map(|((tone, status), rows)| match rows[..] {
        [only] => single(only),
        _ => node(
            format::plural(rows.len(), "server", "servers"),
            status.to_owned(),
            page.clone().with("q", status),
            tone,
            &rows,
        ),
    }));
    let note = if row.view.routed {
        format::healthy_count(&row.view)
    } else {
        "no route leads here".to_owned()
    };
    FlowBranch { pool: node(name, note, page.path(), row.tone, &all), servers: nodes }
}

fn single(row: &ServerRow) -> FlowNode {
    let (id, (tone, status)) = (row.view.id.to_string(), row.status());
    let note = match row.figures.millis(0) {
        Some(median) if matches!(status, "healthy" | "slow") => {
            format!("{status} · {}", format::millis(median))
        }
        _ => status.to_owned(),
    };
    node(id.clone(), note, Page::Server(id).path(), tone, &[row])
}

fn node(label: String, note: String, href: String, tone: Tone, rows: &[&ServerRow]) -> FlowNode {
    let sum = |count: fn(&ServerRow) -> u32| {
        rows.iter().map(|row| count(row)).fold(0, u32::saturating_add)
    };
    FlowNode {
        label,
        note,
        href,
        tone,
        requests: sum(|row| row.figures.requests),
        failures: sum(|row| row.figures.failures),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::frame::example::*, *};

    #[test]
    fn large_pools_are_grouped_and_problem_servers_stay_visible() {
        let state = |n| if n >= 995 { "unhealthy" } else { "healthy" };
        let large_pool =
            (0..1000).map(|n| server(&format!("s{n}"), json!({"pool": "z", "state": state(n)})));
        let small_pools =
            (0..9).map(|n| server(&format!("l{n}"), json!({"pool": format!("p{n}")})));
        let branches = branches(&frame(large_pool.chain(small_pools).collect()).pools);
        let labels =
            |nodes: Vec<&FlowNode>| Vec::from_iter(nodes.iter().map(|node| node.label.clone()));
        assert_eq!(
            labels(branches.iter().map(|branch| &branch.pool).collect()),
            ["z", "p0", "p1", "p2", "p3", "5 more pools"]
        );
        assert_eq!(
            labels(branches[0].servers.iter().collect()),
            ["s995", "s996", "s997", "2 servers", "995 servers"]
        );
    }
}

//! The flow graph's nodes. Past a few, servers and pools are grouped, and those in trouble stay apart.

use std::collections::BTreeMap;

use super::pool::Pool;
use crate::dashboard::{
    data::{Branch, Node, Row, Screen, Tone},
    format,
};

const MOST_POOLS: usize = 6;
const MOST_SERVERS: usize = 8;
const MOST_TROUBLED: usize = 3;

pub fn branches(pools: &[Pool]) -> Vec<Branch> {
    let mut pools: Vec<_> = pools.iter().filter(|pool| !pool.servers.is_empty()).collect();
    let mut rest = Vec::new();
    if pools.len() > MOST_POOLS {
        // Not by traffic, which would shuffle them every second.
        pools.sort_by_key(|pool| (pool.row.tone, std::cmp::Reverse(pool.servers.len())));
        rest = pools.split_off(MOST_POOLS - 1);
    }
    let mut branches: Vec<_> = pools.into_iter().map(branch).collect();
    if let Some(worst) = rest.first() {
        let rows: Vec<_> = rest.iter().flat_map(|pool| &pool.servers).collect();
        let (label, note) =
            (format!("{} more pools", rest.len()), format::plural(rows.len(), "server", "servers"));
        branches.push(Branch {
            pool: node(label, note, Screen::Pools.path(), worst.row.tone, &rows),
            servers: Vec::new(),
        });
    }
    branches
}

fn branch(Pool { row, servers }: &Pool) -> Branch {
    let (name, all) = (row.view.name.to_string(), Vec::from_iter(servers));
    let screen = Screen::Pool(name.clone());
    let (mut nodes, mut groups) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for server in servers {
        if servers.len() <= MOST_SERVERS
            || (server.trouble.is_some() && nodes.len() < MOST_TROUBLED)
        {
            nodes.push(single(server));
        } else {
            groups.entry(server.standing()).or_default().push(server);
        }
    }
    nodes.extend(groups.into_iter().map(|((tone, standing), rows)| match rows[..] {
        [only] => single(only),
        _ => node(
            format::plural(rows.len(), "server", "servers"),
            standing.to_owned(),
            screen.clone().with("q", standing),
            tone,
            &rows,
        ),
    }));
    let note =
        if row.view.routed { format::healthy(&row.view) } else { "no route leads here".to_owned() };
    Branch { pool: node(name, note, screen.path(), row.tone, &all), servers: nodes }
}

fn single(row: &Row) -> Node {
    let (id, (tone, standing)) = (row.view.id.to_string(), row.standing());
    let note = match row.figures.millis(0) {
        Some(median) if matches!(standing, "healthy" | "slow") => {
            format!("{standing} · {}", format::millis(median))
        }
        _ => standing.to_owned(),
    };
    node(id.clone(), note, Screen::Server(id).path(), tone, &[row])
}

fn node(label: String, note: String, href: String, tone: Tone, rows: &[&Row]) -> Node {
    let sum =
        |count: fn(&Row) -> u32| rows.iter().map(|row| count(row)).fold(0, u32::saturating_add);
    Node {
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
    fn crowds_are_grouped_and_trouble_stays_in_view() {
        let state = |n| if n >= 995 { "unhealthy" } else { "healthy" };
        let crowd =
            (0..1000).map(|n| server(&format!("s{n}"), json!({"pool": "z", "state": state(n)})));
        let loners = (0..9).map(|n| server(&format!("l{n}"), json!({"pool": format!("p{n}")})));
        let branches = branches(&frame(crowd.chain(loners).collect()).pools);
        let labels =
            |nodes: Vec<&Node>| Vec::from_iter(nodes.iter().map(|node| node.label.clone()));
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

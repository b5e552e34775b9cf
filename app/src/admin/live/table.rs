//! Filtering, sorting and paging, as a page's query asks.

use std::cmp::Ordering;

use super::pool::Pool;
use crate::dashboard::data::{Location, PAGE_SIZE, Paged, PoolRow, ServerRow};

/// Returns the requested page of rows, or the last page if the number is too high.
pub fn page<T: Clone>(rows: Vec<&T>, location: &Location) -> Paged<T> {
    let wanted = location.get("page").parse::<usize>().unwrap_or(1).saturating_sub(1);
    let skipped = wanted.min(rows.len().saturating_sub(1) / PAGE_SIZE) * PAGE_SIZE;
    Paged {
        total: rows.len(),
        skipped,
        rows: rows.into_iter().skip(skipped).take(PAGE_SIZE).cloned().collect(),
    }
}

pub fn pools(pools: &[Pool], location: &Location) -> Paged<PoolRow> {
    let matches_filter = |row: &&PoolRow| {
        location.matches_filter(|| format!("{} {}", row.view.name, row.view.strategy), &[])
    };
    page(pools.iter().map(|pool| &pool.row).filter(matches_filter).collect(), location)
}

/// The `sort` parameter names a column, and a leading minus sorts in descending order. Without it,
/// servers are in the order in which they joined.
pub fn servers(rows: &[ServerRow], location: &Location) -> Paged<ServerRow> {
    let matches_filter = |row: &&ServerRow| {
        let view = &row.view;
        let text = || {
            view.labels
                .iter()
                .fold(format!("{} {}", view.id, view.url.short_form()), |text, (key, value)| {
                    format!("{text} {key}={value}")
                })
        };
        let mut tags: Vec<_> = row.status().1.split(' ').collect();
        tags.extend([view.state.as_str(), if view.backup { "backup" } else { "" }]);
        location.matches_filter(text, &tags)
    };
    let mut rows: Vec<_> = rows.iter().filter(matches_filter).collect();
    let sort = location.get("sort");
    match sort.strip_prefix('-') {
        Some(column) => rows.sort_by(|a, b| compare(column, b, a)),
        None => rows.sort_by(|a, b| compare(sort, a, b)),
    }
    page(rows, location)
}

fn compare(column: &str, a: &ServerRow, b: &ServerRow) -> Ordering {
    let by = |figure: fn(&ServerRow) -> f64| figure(a).total_cmp(&figure(b));
    match column {
        "id" => natural_key(a.view.id.as_str()).cmp(&natural_key(b.view.id.as_str())),
        "state" => a.status().cmp(&b.status()),
        "weight" => a.view.weight.cmp(&b.view.weight),
        "share" | "rate" => a.figures.requests.cmp(&b.figures.requests),
        "errors" => by(|row| row.figures.failed_share()),
        "p95" => by(|row| row.figures.millis(1).unwrap_or(0.0)),
        "in_flight" => a.view.in_flight.cmp(&b.view.in_flight),
        _ => Ordering::Equal,
    }
}

/// Puts `web-2` before `web-10`.
fn natural_key(id: &str) -> (&str, usize, &str) {
    (id.trim_end_matches(|c: char| c.is_ascii_digit()), id.len(), id)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::frame::example::*, *};

    #[test]
    fn the_query_filters_sorts_and_pages() {
        let fields = |n: u32| json!({"state": if n == 7 { "unhealthy" } else { "healthy" }, "labels": {"zone": (n % 2).to_string()}});
        let frame = frame((1..=120).map(|n| server(&format!("web-{n}"), fields(n))).collect());
        for (query, first, shown, total) in [
            ("", "web-1", 50, 120),
            ("sort=-id", "web-120", 50, 120),
            ("sort=state", "web-7", 50, 120),
            ("page=99999999999", "web-101", 20, 120),
            ("q=healthy&page=0", "web-1", 50, 119),
            ("q=ZONE%3D0+web-11", "web-110", 5, 5),
        ] {
            let page = servers(
                &frame.pools[0].servers,
                &Location::parse(&format!("/pools/default?{query}")),
            );
            assert_eq!(
                (page.rows[0].view.id.as_str(), page.rows.len(), page.total),
                (first, shown, total),
                "{query}"
            );
        }
    }
}

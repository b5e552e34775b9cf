//! `/pools`.

use leptos::prelude::*;

use crate::dashboard::{
    data::{PoolRow, Screen},
    live::Live,
    widgets::{
        badge, cell,
        controls::{filter, pager},
        empty, heading, link, list, live_view, note, table, when,
    },
    words,
};

const COLUMNS: [&str; 6] = ["Pool", "Servers", "Strategy", "#Req/s", "#Errors", "#p95"];

pub fn page(live: Live) -> AnyView {
    view! {
        {heading("Pools", filter(live, "Filter by name or strategy"))}
        <div class="panel">
            {table(
                "rows",
                &COLUMNS,
                live_view(move || list(live.pools.read().rows.iter().map(row))),
            )} {when(move || live.pools.read().total == 0, || empty("No pool passes the filter."))}
            {pager(live, live.pools)}
        </div>
    }
    .into_any()
}

pub fn health(PoolRow { view, tone, .. }: &PoolRow) -> AnyView {
    badge(
        *tone,
        &format!(
            "{} of {} healthy",
            words::count(view.healthy as u64),
            words::count(view.servers as u64)
        ),
    )
}

fn row(row: &PoolRow) -> AnyView {
    let (name, figures) = (row.view.name.as_str(), row.figures);
    view! {
        <tr>
            <th scope="row">
                {link(Screen::Pool(name.to_owned()).path(), name)}
                {(!row.view.routed).then(|| note("No route leads here"))}
            </th>
            <td>{health(row)}</td>
            <td class="wide">{row.view.strategy.clone()}</td>
            {cell("Req/s", words::number(figures.rate()))}
            {cell("Errors", words::percent(figures.failed_share()))}
            {cell("p95", figures.millis(1).map_or("–".to_owned(), words::millis))}
        </tr>
    }
    .into_any()
}

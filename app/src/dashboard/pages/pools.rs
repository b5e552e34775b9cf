//! `/pools`.

use lb_core::model::{CertificateView, ListenerView, PoolName};
use leptos::prelude::*;

use crate::dashboard::{
    data::{Page, PoolRow, Tone},
    format,
    live::Live,
    widgets::{
        badge, cell,
        controls::{filter, pager},
        empty, heading, link, list, live_view, note, nothing, panel, table, when,
    },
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
        <div class="columns even">
            {panel("Listeners", nothing(), listeners(live))}
            {when(
                move || !live.certificates.read().is_empty(),
                move || panel("Certificates", nothing(), certificates(live)),
            )}
        </div>
    }
    .into_any()
}

fn listeners(live: Live) -> AnyView {
    let row = |ListenerView { protocol, address, pool }: &ListenerView| {
        let to = pool.as_ref().map(PoolName::as_str);
        view! {
            <tr>
                <th scope="row">{address.to_string()}</th>
                <td>{protocol.as_str().to_uppercase()}</td>
                <td class="wide">
                    {to.map_or_else(|| note("By the routes"), |to| link(Page::Pool(to.to_owned()).path(), to))}
                </td>
            </tr>
        }
        .into_any()
    };
    let rows = live_view(move || list(live.listeners.read().iter().map(row)));
    table("rows", &["Address", "Protocol", "Pool"], rows)
}

fn certificates(live: Live) -> AnyView {
    // Redrawn by the minute, rather than by the second.
    let minute = Memo::new(move |_| live.second.get().unix_millis() / 60_000);
    let row = move |certificate: &CertificateView| {
        let now = minute.with(|_| live.second.get_untracked());
        let tone = match certificate.expires_soon(now) {
            false => Tone::Good,
            true if certificate.expires_at > now => Tone::Warn,
            true => Tone::Bad,
        };
        let mut names = certificate.names.iter().take(3).cloned().collect::<Vec<_>>().join(", ");
        if let more @ 1.. = certificate.names.len().saturating_sub(3) {
            names += &format!(" and {more} more");
        }
        let day = certificate.expires_at.to_string().chars().take(10).collect::<String>();
        view! {
            <tr>
                <th scope="row">{names} {note(certificate.file.clone())}</th>
                <td>{badge(tone, &certificate.describe_expiry(now))} {note(day)}</td>
            </tr>
        }
        .into_any()
    };
    let rows = live_view(move || list(live.certificates.read().iter().map(row)));
    table("rows", &["For", "Expiry"], rows)
}

pub fn health(PoolRow { view, tone, .. }: &PoolRow) -> AnyView {
    badge(*tone, &format::healthy_count(view))
}

fn row(row: &PoolRow) -> AnyView {
    let (name, figures) = (row.view.name.as_str(), row.figures);
    view! {
        <tr>
            <th scope="row">
                {link(Page::Pool(name.to_owned()).path(), name)}
                {(!row.view.routed).then(|| note("No route leads here"))}
            </th>
            <td>{health(row)}</td>
            <td class="wide">{row.view.strategy.clone()}</td>
            {cell("Req/s", format::number(figures.rate()))}
            {cell("Errors", format::percent(figures.failed_share()))}
            {cell("p95", figures.millis(1).map_or("–".to_owned(), format::millis))}
        </tr>
    }
    .into_any()
}

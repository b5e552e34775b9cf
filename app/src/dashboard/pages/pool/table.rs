//! A pool's servers.

use lb_core::model::ServerState;
use leptos::{ev, prelude::*};

use crate::dashboard::{
    action::Action,
    browser,
    data::{Page, Paged, ServerRow, WINDOW_SECONDS},
    format,
    live::Live,
    widgets::{
        bar, cell,
        controls::{collapsible, field, filter, pager, resetting_form},
        each, empty, latest_or_last, link, list, live_view, note, panel, server, when,
    },
};

/// Each column's name, its key for sorting, and whether it holds figures.
const COLUMNS: [(&str, &str, bool); 8] = [
    ("Server", "id", false),
    ("State", "state", false),
    ("Weight", "weight", false),
    ("Share: gets / should get", "share", false),
    ("Req/s", "rate", true),
    ("Errors", "errors", true),
    ("p95", "p95", true),
    ("In flight", "in_flight", true),
];

pub fn servers(live: Live, pool: &str) -> AnyView {
    // A row that moves loses the focus, so the order is frozen while a weight is being typed.
    let is_typing = RwSignal::new(false);
    let rows = Memo::new(move |shown: Option<&Vec<ServerRow>>| match (is_typing.get(), shown) {
        (true, Some(shown)) => in_old_order(&live.servers.read(), shown),
        _ => live.servers.read().rows.clone(),
    });
    let draw = move |first: ServerRow| {
        let id = first.view.id.clone();
        let row = latest_or_last(first, move || {
            live.servers.read().rows.iter().find(|row| row.view.id == id).cloned()
        });
        line(live, row, is_typing)
    };
    let none = move || {
        empty(if live.query("q").read().is_empty() {
            "No server has joined this pool."
        } else {
            "No server passes the filter."
        })
    };
    let fields = vec![
        field("Address", "url", "10.0.0.5:3001"),
        field("Id", "id", "from the address"),
        field("Weight", "weight", "1"),
    ];
    let body = view! {
        <table class="rows servers">
            <thead>
                <tr>
                    {live_view(move || list(COLUMNS.map(|own| column(live, own))))}
                    <th scope="col">
                        <span class="unseen">"Actions"</span>
                    </th>
                </tr>
            </thead>
            <tbody>{each(move || rows.get(), |row| row.view.id.to_string(), draw)}</tbody>
        </table>
        {when(move || live.servers.read().total == 0, move || live_view(none))}
        {pager(live, live.servers)}
        {collapsible(
            "Add a server",
            resetting_form(live, "Add", Action::new("POST", "/api/servers?new=true").field("pool", pool), fields),
        )}
    };
    let tools = view! {
        {note(format!("Figures cover the last {WINDOW_SECONDS} seconds"))}
        {filter(live, "Filter by id, state or label")}
    };
    panel("Servers", tools.into_any(), body.into_any())
}

/// The latest rows in the order of `shown`. If there are several pages, a missing row may only have
/// moved to another page, so `shown` is returned unchanged.
fn in_old_order(latest: &Paged<ServerRow>, shown: &[ServerRow]) -> Vec<ServerRow> {
    if latest.total > latest.rows.len() {
        return shown.to_vec();
    }
    let old_index = |row: &ServerRow| shown.iter().position(|old| old.view.id == row.view.id);
    let mut rows = latest.rows.clone();
    rows.sort_by_cached_key(|row| old_index(row).unwrap_or(usize::MAX));
    rows
}

fn column(live: Live, (name, key, has_figures): (&'static str, &'static str, bool)) -> AnyView {
    let (location, down) = (live.place.read(), format!("-{key}"));
    let (order, next) = match location.get("sort") {
        sort if sort == key => (Some("ascending"), &*down),
        sort if sort == down => (Some("descending"), key),
        _ => (None, if matches!(key, "id" | "state") { key } else { &down }),
    };
    view! {
        <th scope="col" class:number=has_figures aria-sort=order>
            {link(location.with("sort", next), name)}
        </th>
    }
    .into_any()
}

fn line(live: Live, row: Memo<ServerRow>, is_typing: RwSignal<bool>) -> AnyView {
    let id = row.read_untracked().view.id.to_string();
    let identity = live_view(move || {
        let view = &row.read().view;
        view! {
            {note(view.url.short_form())}
            {server::tags(view)}
        }
        .into_any()
    });
    let condition = live_view(move || {
        let row = row.read();
        let reason = if row.view.state == ServerState::Healthy { "" } else { &row.view.reason };
        let outlook = format::row_outlook(&row, live.second.get()).unwrap_or_default();
        view! {
            {server::status_badge(&row)}
            <p class="note reason">{reason.to_owned()}</p>
            <p class="note">{outlook}</p>
        }
        .into_any()
    });
    let figures = live_view(move || {
        let (ServerRow { view, figures, due, share, .. }, scale) =
            (&*row.read(), scale(&live.servers.read().rows));
        view! {
            <td class="share" data-label="Share: gets / should get">
                <div>
                    {bar(share.unwrap_or(0.0) / scale, due.map(|due| due / scale))}
                    <span>
                        <b>{format::share(*share)}</b>
                        {format!(" / {}", format::share(*due))}
                    </span>
                </div>
            </td>
            {cell("Req/s", format::number(figures.rate()))}
            {cell("Errors", format::percent(figures.failed_share()))}
            {cell("p95", figures.millis(1).map_or("–".to_owned(), format::millis))}
            {cell("In flight", format::count(view.in_flight.into()))}
        }
        .into_any()
    });
    view! {
        <tr data-server=id.clone() data-state=move || row.read().view.state.as_str()>
            <th scope="row">{link(Page::Server(id.clone()).path(), &id)}{identity}</th>
            <td class="condition">{condition}</td>
            <td data-label="Weight">{weight(live, row, is_typing)}</td>
            {figures}
            <td class="actions">{server::actions(live, row)}</td>
        </tr>
    }
    .into_any()
}

/// The share that fills a bar. It changes in steps, so that the bars do not all jitter with the
/// largest share.
fn scale(rows: &[ServerRow]) -> f64 {
    let largest = rows.iter().flat_map(|row| [row.due, row.share]).flatten().fold(1e-6, f64::max);
    largest.log2().ceil().exp2()
}

/// The weight field. A typed value stays until it has been applied or Escape is pressed.
fn weight(live: Live, row: Memo<ServerRow>, is_typing: RwSignal<bool>) -> AnyView {
    let id = row.read_untracked().view.id.to_string();
    let (current, draft) =
        (Memo::new(move |_| row.read().view.weight.to_string()), RwSignal::new(None::<String>));
    let path = format!("/api/servers/{id}");
    let apply = move |event: ev::SubmitEvent| {
        event.prevent_default();
        if let Some(weight) = draft.get() {
            let sent = weight.clone();
            // When the reply arrives, the row may be gone, or another value may have been typed.
            let applied = move || {
                if draft.try_get_untracked().flatten().as_ref() == Some(&sent) {
                    draft.set(None);
                    is_typing.set(false);
                }
            };
            browser::act(live, Action::new("PATCH", &path).field("weight", &weight).then(applied));
        }
    };
    let typed = move |event| {
        draft.set(Some(event_target_value(&event)));
        is_typing.set(true);
    };
    let cancel = move |event: ev::KeyboardEvent| {
        if event.key() == "Escape" {
            draft.set(None);
        }
    };
    view! {
        <form class="weight" on:submit=apply>
            <input
                inputmode="decimal"
                autocomplete="off"
                required
                readonly=move || live.setup.read().is_read_only
                aria-label=format!("Weight of {id}")
                value=current.get_untracked()
                prop:value=move || draft.get().unwrap_or_else(|| current.get())
                on:input=typed
                on:keydown=cancel
                on:focus=move |_| is_typing.set(true)
                on:blur=move |_| _ = is_typing.try_set(false)
            />
            <button
                class="solid"
                class:unneeded=move || draft.read().is_none()
                disabled=move || !live.can_act()
            >
                "Set"
            </button>
        </form>
    }
    .into_any()
}

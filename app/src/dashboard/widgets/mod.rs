//! Widgets that several pages use. They all return `AnyView`, which keeps the bundle small.

pub mod chart;
pub mod controls;
pub mod events;
pub mod explanation;
mod reactive;
pub mod server;

use lb_core::model::Timestamp;
use leptos::prelude::*;
pub use reactive::{each, latest_or_last, list, live_view, text, when};

use super::{data::Tone, format, live::Live};

pub fn panel(title: &'static str, tools: AnyView, body: AnyView) -> AnyView {
    view! {
        <section class="panel" aria-label=title>
            <header>
                <h2>{title}</h2>
                {tools}
            </header>
            {body}
        </section>
    }
    .into_any()
}

pub fn heading(title: &str, beside: AnyView) -> AnyView {
    view! {
        <div class="heading">
            <h1>{title.to_owned()}</h1>
            {beside}
        </div>
    }
    .into_any()
}

pub fn nothing() -> AnyView {
    ().into_any()
}

pub fn link(href: String, label: &str) -> AnyView {
    view! { <a href=href>{label.to_owned()}</a> }.into_any()
}

pub fn note(content: impl Into<String>) -> AnyView {
    view! { <p class="note">{content.into()}</p> }.into_any()
}

pub fn empty(content: &str) -> AnyView {
    view! { <p class="empty">{content.to_owned()}</p> }.into_any()
}

pub fn badge(tone: Tone, label: &str) -> AnyView {
    view! {
        <span class="badge" data-tone=tone.as_str()>
            {label.to_owned()}
        </span>
    }
    .into_any()
}

/// A numeric table cell. On a narrow screen it shows its column's name.
pub fn cell(label: &'static str, figure: String) -> AnyView {
    view! {
        <td class="number" data-label=label>
            {figure}
        </td>
    }
    .into_any()
}

/// A column name that starts with `#` marks a numeric column.
pub fn table(class: &'static str, columns: &[&'static str], rows: AnyView) -> AnyView {
    let column = |name: &&'static str| {
        view! {
            <th scope="col" class:number=name.starts_with('#')>
                {name.trim_start_matches('#')}
            </th>
        }
        .into_any()
    };
    view! {
        <table class=class>
            <thead>
                <tr>{list(columns.iter().map(column))}</tr>
            </thead>
            <tbody>{rows}</tbody>
        </table>
    }
    .into_any()
}

pub fn facts<N: ToString>(facts: impl IntoIterator<Item = (N, String)>) -> AnyView {
    fn fact(name: String, value: String) -> AnyView {
        view! {
            <div>
                <dt>{name}</dt>
                <dd>{value}</dd>
            </div>
        }
        .into_any()
    }
    view! {
        <dl class="facts">
            {list(facts.into_iter().map(|(name, value)| fact(name.to_string(), value)))}
        </dl>
    }
    .into_any()
}

/// `fill` and `mark` are from 0 to 1. Screen readers skip the bar, so show the value as text beside
/// it.
pub fn bar(fill: f64, mark: Option<f64>) -> AnyView {
    let percent = |part: f64| format!("{}%", (part * 100.0).round() as u8);
    view! {
        <svg class="bar" aria-hidden="true">
            <rect class="track" y="25%" width="100%" height="50%" rx="3" />
            <rect class="fill" y="25%" width=percent(fill) height="50%" rx="3" />
            <rect
                class="mark"
                x=percent(mark.unwrap_or(0.0))
                width=if mark.is_some() { "2" } else { "0" }
                height="100%"
            />
        </svg>
    }
    .into_any()
}

/// Names with their counts, as bars.
pub fn bar_list(counts: &[(String, u64)]) -> AnyView {
    let (total, most) =
        counts.iter().fold((0, 1), |(total, most), (_, count)| (total + count, most.max(*count)));
    let row = |(name, count): &(String, u64)| {
        let figure = format!(
            "{} · {}",
            format::count(*count),
            format::percent(*count as f64 / total.max(1) as f64)
        );
        view! {
            <li>
                <span>{name.clone()}</span>
                {bar(*count as f64 / most as f64, None)}
                <span class="number">{figure}</span>
            </li>
        }
        .into_any()
    };
    view! { <ul class="bars">{list(counts.iter().map(row))}</ul> }.into_any()
}

pub fn time(live: Live, at: Timestamp) -> AnyView {
    let (zone, now) = (live.zone, live.second);
    view! {
        <time datetime=at.to_string()>{text(move || format::time_of_day(at, now.get(), zone.get()))}</time>
    }
    .into_any()
}

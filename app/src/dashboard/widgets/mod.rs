//! Pieces that several pages use. All give an `AnyView`, which keeps the bundle small.

pub mod chart;
pub mod controls;
pub mod events;
pub mod explanation;
pub mod server;

use std::sync::Arc;

use lb_core::model::Timestamp;
use leptos::prelude::*;

use super::{data::Tone, live::Live, words};

/// Draws again whenever what it reads changes. Elements that stay are patched, and keep the focus.
pub fn live_view(draw: impl Fn() -> AnyView + Send + Sync + 'static) -> AnyView {
    let draw: Arc<dyn Fn() -> AnyView + Send + Sync> = Arc::new(draw);
    (move || draw()).into_any()
}

pub fn text(words: impl Fn() -> String + Send + Sync + 'static) -> AnyView {
    let words: Arc<dyn Fn() -> String + Send + Sync> = Arc::new(words);
    (move || words()).into_any()
}

pub fn list(items: impl IntoIterator<Item = AnyView>) -> AnyView {
    items.into_iter().collect::<Vec<_>>().into_any()
}

/// Draws each item once, and keeps it for as long as its key stays.
pub fn each<T: Send + 'static>(
    items: impl Fn() -> Vec<T> + Send + Sync + 'static,
    key: fn(&T) -> String,
    draw: impl Fn(T) -> AnyView + Send + Sync + 'static,
) -> AnyView {
    type Drawing = (String, Box<dyn FnOnce() -> AnyView + Send>);
    fn keyed(items: Box<dyn Fn() -> Vec<Drawing> + Send + Sync>) -> AnyView {
        view! { <For each=items key=|item: &Drawing| item.0.clone() children=|item: Drawing| untrack(item.1) /> }.into_any()
    }
    let draw = Arc::new(draw);
    keyed(Box::new(move || {
        let drawing = |item: T| -> Drawing {
            let draw = draw.clone();
            (key(&item), Box::new(move || draw(item)))
        };
        items().into_iter().map(drawing).collect()
    }))
}

/// Draws once each time that `condition` becomes true.
pub fn when(
    condition: impl Fn() -> bool + Send + Sync + 'static,
    draw: impl Fn() -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let holds = Memo::new(move |_| condition());
    each(move || Vec::from_iter(holds.get().then_some(())), |()| String::new(), move |()| draw())
}

/// Follows a value for as long as there is one, and then keeps the last.
pub fn lasting<T: Clone + PartialEq + Send + Sync + 'static>(
    first: T,
    find: impl Fn() -> Option<T> + Send + Sync + 'static,
) -> Memo<T> {
    Memo::new(move |last: Option<&T>| find().unwrap_or_else(|| last.unwrap_or(&first).clone()))
}

pub fn panel(title: &'static str, tools: AnyView, body: AnyView) -> AnyView {
    view! {
        <section class="panel" aria-label=title>
            <header><h2>{title}</h2>{tools}</header>
            {body}
        </section>
    }
    .into_any()
}

pub fn heading(title: &str, beside: AnyView) -> AnyView {
    view! { <div class="heading"><h1>{title.to_owned()}</h1>{beside}</div> }.into_any()
}

pub fn nothing() -> AnyView {
    ().into_any()
}

pub fn link(href: String, label: &str) -> AnyView {
    view! { <a href=href>{label.to_owned()}</a> }.into_any()
}

pub fn note(words: impl Into<String>) -> AnyView {
    view! { <p class="note">{words.into()}</p> }.into_any()
}

pub fn empty(words: &str) -> AnyView {
    view! { <p class="empty">{words.to_owned()}</p> }.into_any()
}

pub fn badge(tone: Tone, label: &str) -> AnyView {
    view! { <span class="badge" data-tone=tone.as_str()>{label.to_owned()}</span> }.into_any()
}

/// A figure in a table. On a narrow screen it carries its column's name.
pub fn cell(label: &'static str, figure: String) -> AnyView {
    view! { <td class="number" data-label=label>{figure}</td> }.into_any()
}

/// A name that starts with `#` is that of a column of figures.
pub fn table(class: &'static str, columns: &[&'static str], rows: AnyView) -> AnyView {
    let column = |name: &&'static str| {
        view! { <th scope="col" class:number=name.starts_with('#')>{name.trim_start_matches('#')}</th> }.into_any()
    };
    view! { <table class=class><thead><tr>{list(columns.iter().map(column))}</tr></thead><tbody>{rows}</tbody></table> }.into_any()
}

pub fn facts<N: ToString>(facts: impl IntoIterator<Item = (N, String)>) -> AnyView {
    fn fact(name: String, value: String) -> AnyView {
        view! { <div><dt>{name}</dt><dd>{value}</dd></div> }.into_any()
    }
    view! { <dl class="facts">{list(facts.into_iter().map(|(name, value)| fact(name.to_string(), value)))}</dl> }.into_any()
}

/// `fill` and `mark` are from 0 to 1. The figure must stand beside it in words.
pub fn bar(fill: f64, mark: Option<f64>) -> AnyView {
    let percent = |part: f64| format!("{}%", (part * 100.0).round() as u8);
    view! {
        <svg class="bar" aria-hidden="true">
            <rect class="track" y="25%" width="100%" height="50%" rx="3" />
            <rect class="fill" y="25%" width=percent(fill) height="50%" rx="3" />
            <rect class="mark" x=percent(mark.unwrap_or(0.0)) width=if mark.is_some() { "2" } else { "0" } height="100%" />
        </svg>
    }
    .into_any()
}

/// Names with their counts, as bars.
pub fn tally(counts: &[(String, u64)]) -> AnyView {
    let (total, most) =
        counts.iter().fold((0, 1), |(total, most), (_, count)| (total + count, most.max(*count)));
    let row = |(name, count): &(String, u64)| {
        let figure = format!(
            "{} · {}",
            words::count(*count),
            words::percent(*count as f64 / total.max(1) as f64)
        );
        view! { <li><span>{name.clone()}</span>{bar(*count as f64 / most as f64, None)}<span class="number">{figure}</span></li> }.into_any()
    };
    view! { <ul class="bars">{list(counts.iter().map(row))}</ul> }.into_any()
}

pub fn time(live: Live, at: Timestamp) -> AnyView {
    let (zone, now) = (live.zone, live.second);
    view! { <time datetime=at.to_string()>{text(move || words::clock(at, now.get(), zone.get()))}</time> }
        .into_any()
}

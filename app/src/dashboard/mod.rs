//! The dashboard: rendered on the server with current data, hydrated, then kept live over `/ws`.

mod activity;
#[cfg(feature = "hydrate")]
mod browser;
mod headline;
mod live;
pub mod overview;
mod pools;
mod server_row;
mod stubs;
mod words;

use activity::Activity;
use headline::Headline;
use leptos::prelude::*;
use live::{Link, Live};
use pools::Pools;
use stubs::Stubs;

/// On the server, an [`overview::Overview`] must be in context.
#[component]
pub fn Dashboard() -> impl IntoView {
    let live = Live::start();
    view! {
        <Masthead live />
        <main>
            <Notices live />
            <Headline live />
            <Pools live />
            <Stubs live />
            <Activity live />
        </main>
    }
}

#[component]
fn Masthead(live: Live) -> impl IntoView {
    let link = move || match live.link.get() {
        Link::Connecting => "Not live yet",
        Link::Live => "Live",
        Link::Lost => "Reconnecting",
    };
    view! {
        <header class="masthead">
            <h1>
                <svg viewBox="0 0 24 24" aria-hidden="true">
                    <path d="M2 8h20M8 3v5M4 8v5M19 8v3" />
                    <circle cx="4.5" cy="17" r="3.5" />
                    <circle cx="19" cy="13" r="2" />
                </svg>
                "Steelyard"
            </h1>
            <p class="listener">
                "Proxying at " <code>{live.summary(|summary| summary.proxy_url.clone())}</code>
            </p>
            <p class="link" class:live=move || live.is_live() role="status">{link}</p>
        </header>
    }
    .into_any()
}

#[component]
fn Notices(live: Live) -> impl IntoView {
    let lost = move || {
        (live.link.get() == Link::Lost).then(|| {
            view! {
                <p class="notice" role="alert">
                    "The balancer does not answer, so these figures are old. Reconnecting…"
                </p>
            }
        })
    };
    let failure = move || {
        live.failure.get().map(|message| {
            view! {
                <p class="notice failure" role="alert">
                    <span>{message}</span>
                    <button on:click=move |_| live.failure.set(None)>"Dismiss"</button>
                </p>
            }
        })
    };
    view! { <div class="notices">{lost} {failure}</div> }.into_any()
}

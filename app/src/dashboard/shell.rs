//! The frame around every page: navigation, the connection's state, notices and the confirmation
//! dialog.

use leptos::{html, prelude::*};

use super::{
    action::Action,
    browser,
    data::{Page, Tone},
    format,
    live::{ConnectionState, Live},
    pages,
    widgets::{each, text, when},
};

const TABS: [Page; 6] =
    [Page::Overview, Page::Pools, Page::Nodes, Page::Requests, Page::Events, Page::Lab];

/// The document's title. It starts with a mark if something is wrong, so that a background tab
/// shows it.
pub fn title(page: &Page, tone: Tone) -> String {
    let mark = match tone {
        Tone::Bad => "✕ ",
        Tone::Warn => "▲ ",
        _ => "",
    };
    format!("{mark}{} · Steelyard", page.title())
}

#[component]
pub fn Dashboard() -> impl IntoView {
    let live = Live::start();
    Effect::new(move || untrack(|| browser::start(live)));
    let page = Memo::new(move |_| live.place.read().screen.clone());
    Effect::new(move || document().set_title(&title(&page.read(), live.verdict.read().tone)));
    let on_navigate = move || {
        live.pending_action.set(None);
        live.failure.set(None);
        browser::focus_main();
    };
    Effect::watch(move || page.track(), move |(), _, _| on_navigate(), false);
    view! {
        <a class="skip" href="#main">
            "Skip to content"
        </a>
        {top_bar(live, page)}
        {lost_notice(live)}
        <main id="main" tabindex="-1">
            {each(move || live.warnings.get(), String::clone, warning)}
            {each(
                move || vec![page.get()],
                Page::path,
                move |page| pages::page(live, page),
            )}
        </main>
        {failure_notice(live)}
        {question(live)}
    }
}

pub fn logo() -> AnyView {
    view! {
        <svg viewBox="0 0 24 24" aria-hidden="true">
            <path d="M2 8h20M8 3v5M4 8v5M19 8v3" />
            <circle cx="4.5" cy="17" r="3.5" />
            <circle cx="19" cy="13" r="2" />
        </svg>
    }
    .into_any()
}

fn top_bar(live: Live, page: Memo<Page>) -> AnyView {
    let tab = move |own: Page| {
        let (href, label) = (own.path(), own.title().to_owned());
        let (is_lab, is_nodes) = (own == Page::Lab, own == Page::Nodes);
        let is_off =
            move || live.setup.with(|it| is_lab && !it.has_lab || is_nodes && !it.has_nodes);
        let current = move || match page.get() {
            now if now == own => Some("page"),
            Page::Pool(_) | Page::Server(_) if own == Page::Pools => Some("true"),
            _ => None,
        };
        view! {
            <a href=href aria-current=current hidden=is_off>
                {label}
            </a>
        }
    };
    let connection = move || match live.connection.get() {
        ConnectionState::Connecting => (Tone::Quiet, "Not live yet"),
        ConnectionState::Live => (Tone::Good, "Live"),
        ConnectionState::Lost => (Tone::Warn, "Reconnecting"),
    };
    let hides_alarm = move || page.get() == Page::Overview || live.verdict.read().tone > Tone::Warn;
    view! {
        <header class="masthead">
            <a class="brand" href="/">
                {logo()}
                "Steelyard"
            </a>
            <nav aria-label="Pages">
                {TABS.map(tab)}
            </nav>
            <a
                class="alarm badge"
                href="/"
                hidden=hides_alarm
                data-tone=move || live.verdict.read().tone.as_str()
            >
                {text(move || live.verdict.read().text.clone())}
            </a>
            <p class="link marked" role="status" data-tone=move || connection().0.as_str()>
                {move || connection().1}
            </p>
            <button
                class="quiet theme"
                aria-label="Switch between light and dark"
                on:click=|_| browser::switch_theme()
            >
                <svg viewBox="0 0 16 16" aria-hidden="true">
                    <circle cx="8" cy="8" r="6" />
                    <path d="M8 2a6 6 0 0 1 0 12z" />
                </svg>
            </button>
            <span class="badge read-only" data-tone="quiet" hidden=move || !live.setup.read().is_read_only>
                "Read-only"
            </span>
            <form method="post" action="/sign-out" hidden=move || !live.setup.read().is_signed_in>
                <button class="quiet">"Sign out"</button>
            </form>
        </header>
    }
    .into_any()
}

fn warning(content: String) -> AnyView {
    view! {
        <p class="notice marked" role="alert" data-tone="warn">
            {format::sentence(&content)}
        </p>
    }
    .into_any()
}

fn lost_notice(live: Live) -> AnyView {
    when(
        move || live.connection.get() == ConnectionState::Lost,
        || {
            view! {
                <p class="notice" role="alert">
                    "The balancer does not answer, so these figures are old. Reconnecting…"
                </p>
            }
            .into_any()
        },
    )
}

fn failure_notice(live: Live) -> AnyView {
    when(
        move || live.failure.read().is_some(),
        move || {
            view! {
                <div class="toast" role="alert" data-tone="bad">
                    <p class="marked">{text(move || live.failure.get().unwrap_or_default())}</p>
                    <button on:click=move |_| live.failure.set(None)>"Dismiss"</button>
                </div>
            }
            .into_any()
        },
    )
}

/// The confirmation dialog. A native `<dialog>` traps the focus, closes on Escape, and restores the
/// focus afterwards.
fn question(live: Live) -> AnyView {
    let dialog = NodeRef::<html::Dialog>::new();
    let question = Memo::new(move |_| {
        live.pending_action.read().as_ref().and_then(|action| action.question.clone())
    });
    Effect::new(move || match (dialog.get(), question.read().is_some()) {
        (Some(dialog), true) => drop(dialog.show_modal()),
        (Some(dialog), false) => dialog.close(),
        (None, _) => {}
    });
    let confirm = move |_| {
        if let Some(action) = live.pending_action.try_update(Option::take).flatten() {
            browser::act(live, Action { question: None, ..action });
        }
    };
    let title = move || question.get().unwrap_or_default().title;
    view! {
        <dialog
            node_ref=dialog
            aria-labelledby="deed"
            on:cancel=move |_: web_sys::Event| live.pending_action.set(None)
        >
            <h2 id="deed">{text(move || title() + "?")}</h2>
            <p>{text(move || question.get().unwrap_or_default().consequence)}</p>
            <div class="buttons">
                <button on:click=move |_| live.pending_action.set(None)>"Cancel"</button>
                <button class="danger solid" on:click=confirm>
                    {text(title)}
                </button>
            </div>
        </dialog>
    }
    .into_any()
}

//! What surrounds every page: navigation, the state of the link, notices and questions.

use leptos::{html, prelude::*};

use super::{
    action::Action,
    browser,
    data::{Screen, Tone},
    format,
    live::{Link, Live},
    pages,
    widgets::{each, text, when},
};

const TABS: [Screen; 6] =
    [Screen::Overview, Screen::Pools, Screen::Nodes, Screen::Requests, Screen::Events, Screen::Lab];

/// A tab in the background still shows that something is wrong.
pub fn title(screen: &Screen, tone: Tone) -> String {
    let mark = match tone {
        Tone::Bad => "✕ ",
        Tone::Warn => "▲ ",
        _ => "",
    };
    format!("{mark}{} · Steelyard", screen.title())
}

#[component]
pub fn Dashboard() -> impl IntoView {
    let live = Live::start();
    Effect::new(move || untrack(|| browser::start(live)));
    let screen = Memo::new(move |_| live.place.read().screen.clone());
    Effect::new(move || document().set_title(&title(&screen.read(), live.verdict.read().tone)));
    let arrive = move || {
        live.asking.set(None);
        live.failure.set(None);
        browser::focus_main();
    };
    Effect::watch(move || screen.track(), move |(), _, _| arrive(), false);
    view! {
        <a class="skip" href="#main">
            "Skip to content"
        </a>
        {masthead(live, screen)}
        {lost_notice(live)}
        <main id="main" tabindex="-1">
            {each(move || live.warnings.get(), String::clone, warning)}
            {each(
                move || vec![screen.get()],
                Screen::path,
                move |screen| pages::page(live, screen),
            )}
        </main>
        {failure_notice(live)}
        {question(live)}
    }
}

pub fn emblem() -> AnyView {
    view! {
        <svg viewBox="0 0 24 24" aria-hidden="true">
            <path d="M2 8h20M8 3v5M4 8v5M19 8v3" />
            <circle cx="4.5" cy="17" r="3.5" />
            <circle cx="19" cy="13" r="2" />
        </svg>
    }
    .into_any()
}

fn masthead(live: Live, screen: Memo<Screen>) -> AnyView {
    let tab = move |own: Screen| {
        let (href, label) = (own.path(), own.title().to_owned());
        let (is_lab, is_nodes) = (own == Screen::Lab, own == Screen::Nodes);
        let is_off =
            move || live.setup.with(|it| is_lab && !it.has_lab || is_nodes && !it.has_nodes);
        let current = move || match screen.get() {
            now if now == own => Some("page"),
            Screen::Pool(_) | Screen::Server(_) if own == Screen::Pools => Some("true"),
            _ => None,
        };
        view! {
            <a href=href aria-current=current hidden=is_off>
                {label}
            </a>
        }
    };
    let link = move || match live.link.get() {
        Link::Connecting => (Tone::Quiet, "Not live yet"),
        Link::Live => (Tone::Good, "Live"),
        Link::Lost => (Tone::Warn, "Reconnecting"),
    };
    let is_calm = move || screen.get() == Screen::Overview || live.verdict.read().tone > Tone::Warn;
    view! {
        <header class="masthead">
            <a class="brand" href="/">
                {emblem()}
                "Steelyard"
            </a>
            <nav aria-label="Pages">
                {TABS.map(tab)}
            </nav>
            <a
                class="alarm badge"
                href="/"
                hidden=is_calm
                data-tone=move || live.verdict.read().tone.as_str()
            >
                {text(move || live.verdict.read().text.clone())}
            </a>
            <p class="link marked" role="status" data-tone=move || link().0.as_str()>
                {move || link().1}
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

fn warning(words: String) -> AnyView {
    view! {
        <p class="notice marked" role="alert" data-tone="warn">
            {format::sentence(&words)}
        </p>
    }
    .into_any()
}

fn lost_notice(live: Live) -> AnyView {
    when(
        move || live.link.get() == Link::Lost,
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

/// The browser's own dialog keeps the focus inside, closes on Escape, and gives the focus back.
fn question(live: Live) -> AnyView {
    let dialog = NodeRef::<html::Dialog>::new();
    let question =
        Memo::new(move |_| live.asking.read().as_ref().and_then(|action| action.question.clone()));
    Effect::new(move || match (dialog.get(), question.read().is_some()) {
        (Some(dialog), true) => drop(dialog.show_modal()),
        (Some(dialog), false) => dialog.close(),
        (None, _) => {}
    });
    let agree = move |_| {
        if let Some(action) = live.asking.try_update(Option::take).flatten() {
            browser::act(live, Action { question: None, ..action });
        }
    };
    let deed = move || question.get().unwrap_or_default().deed;
    view! {
        <dialog
            node_ref=dialog
            aria-labelledby="deed"
            on:cancel=move |_: web_sys::Event| live.asking.set(None)
        >
            <h2 id="deed">{text(move || deed() + "?")}</h2>
            <p>{text(move || question.get().unwrap_or_default().consequence)}</p>
            <div class="buttons">
                <button on:click=move |_| live.asking.set(None)>"Cancel"</button>
                <button class="danger solid" on:click=agree>
                    {text(deed)}
                </button>
            </div>
        </dialog>
    }
    .into_any()
}

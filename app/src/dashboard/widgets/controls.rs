//! Buttons, forms, filters and paging.

use leptos::{
    ev::{self, MouseEvent, SubmitEvent},
    html,
    prelude::*,
};
use web_sys::HtmlFormElement;

use super::{list, live_view, nothing, text};
use crate::dashboard::{
    action::Action,
    browser,
    data::{PAGE_SIZE, Paged},
    format,
    live::Live,
};

/// A button that calls the API. `subject` lets screen readers tell it from the same button in other
/// rows.
pub fn button(
    live: Live,
    class: &'static str,
    label: &'static str,
    subject: &str,
    action: Action,
) -> AnyView {
    // A double click counts once, because the second click would hit the button that undoes the
    // first.
    let press = move |click: MouseEvent| {
        if click.detail() <= 1 {
            browser::act(live, action.clone());
        }
    };
    let name = (!subject.is_empty()).then(|| format!("{label} {subject}"));
    view! {
        <button
            type="button"
            class=class
            aria-label=name
            disabled=move || !live.can_act()
            on:click=press
        >
            {label}
        </button>
    }
    .into_any()
}

/// A button that changes only the page, and calls no API.
pub fn local_button(
    label: impl Fn() -> &'static str + Send + Sync + 'static,
    press: impl Fn() + Send + Sync + 'static,
) -> AnyView {
    let press: Box<dyn Fn() + Send + Sync> = Box::new(press);
    view! {
        <button type="button" on:click=move |_| press()>
            {text(move || label().to_owned())}
        </button>
    }
    .into_any()
}

/// A form that sends its fields after those of `action`, and keeps their values afterwards.
pub fn form(live: Live, label: &'static str, action: Action, fields: Vec<AnyView>) -> AnyView {
    form_at(NodeRef::new(), live, label, action, fields)
}

/// A form that is cleared once the API has accepted it.
pub fn resetting_form(
    live: Live,
    label: &'static str,
    action: Action,
    fields: Vec<AnyView>,
) -> AnyView {
    let element = NodeRef::<html::Form>::new();
    let clear =
        move || element.try_get_untracked().flatten().iter().for_each(HtmlFormElement::reset);
    form_at(element, live, label, action.then(clear), fields)
}

fn form_at(
    element: NodeRef<html::Form>,
    live: Live,
    label: &'static str,
    action: Action,
    fields: Vec<AnyView>,
) -> AnyView {
    let submit = move |event: SubmitEvent| {
        event.prevent_default();
        let body = [&*action.body, &browser::form_body(&event_target::<HtmlFormElement>(&event))]
            .join("&");
        browser::act(
            live,
            Action { body: body.trim_start_matches('&').to_owned(), ..action.clone() },
        );
    };
    view! {
        <form class="fields" aria-label=label node_ref=element on:submit=submit>
            {fields}
            <button class="solid" disabled=move || !live.can_act()>
                {label}
            </button>
        </form>
    }
    .into_any()
}

/// A text field. If it is left blank, the API treats it as absent.
pub fn field(label: &'static str, name: &'static str, example: &'static str) -> AnyView {
    view! {
        <label>
            {label}<input name=name placeholder=example autocomplete="off" spellcheck="false" />
        </label>
    }
    .into_any()
}

pub fn options<'a>(values: impl IntoIterator<Item = &'a str>, chosen: &str) -> AnyView {
    fn option(value: &str, chosen: &str) -> AnyView {
        view! { <option selected=value == chosen>{value.to_owned()}</option> }.into_any()
    }
    list(values.into_iter().map(|value| option(value, chosen)))
}

/// A section that is collapsed until the viewer opens it.
pub fn collapsible(summary: &'static str, body: AnyView) -> AnyView {
    view! {
        <details>
            <summary>{summary}</summary>
            {body}
        </details>
    }
    .into_any()
}

/// Sets `q` in the page's query.
pub fn filter(live: Live, hint: &'static str) -> AnyView {
    let (applied, typed) = (live.query("q"), RwSignal::new(None::<String>));
    let input = move |event| {
        let content = event_target_value(&event);
        browser::replace(&live.place.read_untracked().with("q", &content));
        typed.set(Some(content));
    };
    Effect::new(move || {
        let going_back = window_event_listener(ev::popstate, move |_| typed.set(None));
        on_cleanup(move || going_back.remove());
    });
    // Hidden fields keep the other parameters when a browser without scripts submits the form.
    let others = ["sort", "show"].map(|key| {
        let value = live.place.read_untracked().get(key).to_owned();
        view! { <input type="hidden" name=key value=value /> }
    });
    view! {
        <form role="search" on:submit=|event: SubmitEvent| event.prevent_default()>
            {others}
            <input
                type="search"
                name="q"
                aria-label="Filter"
                placeholder=hint
                maxlength="200"
                autocomplete="off"
                value=applied.get_untracked()
                prop:value=move || typed.get().unwrap_or_else(|| applied.get())
                on:input=input
                on:blur=move |_| typed.set(None)
            />
        </form>
    }
    .into_any()
}

/// Sets `show` in the page's query. Each choice is a label and a value.
pub fn choices(live: Live, choices: &'static [(&'static str, &'static str)]) -> AnyView {
    let links = live_view(move || {
        let location = live.place.read();
        list(choices.iter().map(|&(label, value)| {
            let current = (location.get("show") == value).then_some("true");
            view! {
                <a href=location.with("show", value) aria-current=current>
                    {label}
                </a>
            }
            .into_any()
        }))
    });
    view! {
        <div class="segments" role="group" aria-label="Show">
            {links}
        </div>
    }
    .into_any()
}

pub fn pager<T: Send + Sync + 'static>(live: Live, paged: RwSignal<Paged<T>>) -> AnyView {
    let position = Memo::new(move |_| (paged.read().skipped, paged.read().total));
    let skipped = Memo::new(move |_| position.get().0);
    Effect::watch(
        move || skipped.track(),
        |(), _, _| window().scroll_to_with_x_and_y(0.0, 0.0),
        false,
    );
    live_view(move || {
        let (skipped, total) = position.get();
        if total <= PAGE_SIZE {
            return nothing();
        }
        let (page, last) = (skipped / PAGE_SIZE + 1, total.div_ceil(PAGE_SIZE));
        let step = |label: &'static str, to: usize| {
            let href = live.place.read().with("page", &to.clamp(1, last).to_string());
            view! {
                <a class="button" href=href aria-disabled=(to == 0 || to > last).then_some("true")>
                    {label}
                </a>
            }
        };
        let [from, to, total] =
            [skipped + 1, total.min(skipped + PAGE_SIZE), total].map(|n| format::count(n as u64));
        view! {
            <nav class="pager" aria-label="Paging">
                <span>{format!("{from}–{to} of {total}")}</span>
                {step("Previous", page - 1)}
                {step("Next", page + 1)}
            </nav>
        }
        .into_any()
    })
}

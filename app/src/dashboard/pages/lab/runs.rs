//! Starting a load or a drill, and following it.

use leptos::prelude::*;

use crate::dashboard::{
    action::Action,
    data::{DrillScript, RunProgress, Tone},
    live::Live,
    widgets::{
        bar_list,
        controls::{button, collapsible, field, form, options},
        facts, list, live_view, note, nothing, panel,
    },
};

pub fn load(live: Live) -> AnyView {
    let fields = vec![
        field("Rate a second", "rate", "100"),
        field("Duration", "duration", "10s"),
        field("Keys", "keys", "1000"),
        view! {
            <label>
                "Distribution"
                <select name="distribution">{options(["uniform", "zipf"], "uniform")}</select>
            </label>
        }
        .into_any(),
        field("Path", "path", "/?key={key}"),
        field("Host", "host", "any"),
    ];
    let target = live_view(move || note(format!("To {}", live.setup.read().proxy_url)));
    let body = view! {
        {form(live, "Send traffic", Action::new("POST", "/api/load"), fields)}
        {progress(live, live.load, "/api/load", "the traffic")}
    };
    panel("Traffic", target, body.into_any())
}

pub fn drill(live: Live) -> AnyView {
    let start = || Action::new("POST", "/api/drill");
    let scripts = live.drills.get_untracked();
    let entry = |DrillScript { name, about, .. }: &DrillScript| {
        view! {
            <li>
                <b>{name.clone()}</b>
                {button(live, "", "Run", name, start().field("name", name))}
                {note(about)}
            </li>
        }
        .into_any()
    };
    let example = || scripts.first().map(|script| script.yaml.clone());
    let yaml = live.draft.get_untracked().or_else(example).unwrap_or_default();
    let keep = move |event| live.draft.set(Some(event_target_value(&event)));
    let editor = view! {
        <label class="whole">
            "YAML"
            <textarea name="yaml" rows="16" spellcheck="false" on:input=keep>{yaml}</textarea>
        </label>
    };
    let body = view! {
        <ul class="drills">{list(scripts.iter().map(entry))}</ul>
        {collapsible("Write your own", form(live, "Run this drill", start(), vec![editor.into_any()]))}
        {progress(live, live.drill, "/api/drill", "the drill")}
    };
    panel("Drills", note("Each runs in a pool of its own"), body.into_any())
}

fn progress(
    live: Live,
    run: RwSignal<Option<RunProgress>>,
    path: &'static str,
    subject: &'static str,
) -> AnyView {
    live_view(move || {
        let Some(RunProgress { is_running, verdict, done, planned, facts: known, bars, steps }) =
            run.get()
        else {
            return nothing();
        };
        let step = |(tone, step, found): (Tone, String, String)| {
            let outcome = match tone {
                Tone::Bad => "missed",
                Tone::Busy => "running",
                _ => "",
            };
            view! {
                <li class="marked" data-tone=tone.as_str()>
                    {step}
                    <span class="note">{format!("{outcome} {found}")}</span>
                </li>
            }
            .into_any()
        };
        view! {
            <div class="progress">
                <header>
                    <h3 class="marked" data-tone=verdict.tone.as_str()>
                        {verdict.text}
                    </h3>
                    {is_running
                        .then(|| button(live, "", "Stop", subject, Action::new("DELETE", path)))}
                </header>
                <progress
                    aria-label=format!("Progress of {subject}")
                    max=planned.max(1)
                    value=done
                ></progress>
                {facts(known)}
                {bar_list(&bars)}
                <ol class="steps">{list(steps.into_iter().map(step))}</ol>
            </div>
        }
        .into_any()
    })
}

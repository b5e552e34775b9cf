//! Explains one pick: the candidates, the value that ranked them, and the servers that were
//! skipped.

use lb_core::model::{Candidate, Explanation, Skipped};
use leptos::prelude::*;

use super::{bar, list};
use crate::dashboard::format;

pub fn explanation(why: &Explanation) -> AnyView {
    let figures = || why.candidates.iter().map(|candidate| candidate.figure);
    let (lowest, highest) = (figures().fold(0.0, f64::min), figures().fold(0.0, f64::max));
    let candidate = |Candidate { server, figure }: &Candidate| {
        let is_chosen = why.chosen.as_ref() == Some(server);
        view! {
            <li class:chosen=is_chosen>
                <span>{server.to_string()}<em hidden=!is_chosen>" ✓ chosen"</em></span>
                {bar((figure - lowest) / (highest - lowest).max(f64::MIN_POSITIVE), None)}
                <span class="number">{exact(*figure)}</span>
            </li>
        }
        .into_any()
    };
    let line = |content: String| view! { <li>{content}</li> }.into_any();
    let skipped = why.skipped.iter().map(|Skipped { server, why }| format!("{server} {why}"));
    let unlisted =
        [(why.unlisted_skipped, "left out"), (why.unlisted_candidates, "in the running")];
    let unlisted = unlisted.into_iter().filter(|(count, _)| *count > 0);
    let unlisted = unlisted.map(|(count, outcome)| {
        format!("{} {outcome}", format::plural(count, "more was", "more were"))
    });
    let rule = if why.chosen.is_some() { &why.rule } else { "No server could take the request." };
    view! {
        <div class="explanation">
            <p class="rule">{rule.to_owned()}</p>
            <p class="measure" hidden=why.candidates.is_empty()>
                <span>"Candidate"</span>
                <span>{why.measure.clone()}</span>
            </p>
            <ul class="bars">{list(why.candidates.iter().map(candidate))}</ul>
            <p class="measure" hidden=why.skipped.is_empty()>
                "Left out"
            </p>
            <ul class="skipped">{list(skipped.chain(unlisted).map(line))}</ul>
        </div>
    }
    .into_any()
}

/// Keeps enough decimals that close values do not look like a tie.
fn exact(figure: f64) -> String {
    let decimals = if figure.abs() < 1.0 { 3 } else { 2 };
    format!("{figure:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

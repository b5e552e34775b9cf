//! Calling the admin API.

use gloo_net::http::{Method, RequestBuilder};
use leptos::{prelude::*, task::spawn_local};
use serde::Deserialize;
use web_sys::{FormData, HtmlFormElement, UrlSearchParams};

use crate::dashboard::{action::Action, format, live::Live};

#[derive(Default, Deserialize)]
struct Problem {
    detail: String,
    cause: Option<String>,
    field: Option<String>,
}

/// Calls the admin API, after asking for confirmation if the action has a question. The result of
/// the call arrives over the WebSocket, like any other change.
pub fn act(live: Live, action: Action) {
    live.failure.set(None);
    match action.question {
        Some(_) => live.pending_action.set(Some(action)),
        None => call(live, action),
    }
}

fn call(live: Live, action: Action) {
    spawn_local(async move {
        match send(&action).await {
            Ok(()) => action.after_success.iter().for_each(|next| next()),
            Err(Problem { cause: Some(cause), field: Some(field), .. }) if field == "confirm" => {
                let risk = format::sentence(&cause);
                act(
                    live,
                    action.field("confirm", "true").ask("Add the stub anyway".to_owned(), &risk),
                );
            }
            Err(problem) => live.failure.set(Some(problem.detail)),
        }
    });
}

async fn send(action: &Action) -> Result<(), Problem> {
    let local_problem = |detail: String| Problem { detail, ..Problem::default() };
    let unreachable =
        |_| local_problem("The balancer did not answer, so nothing may have changed.".to_owned());
    let method =
        action.method.parse::<Method>().map_err(|error| local_problem(error.to_string()))?;
    let request = RequestBuilder::new(&action.path).method(method).body(&action.body);
    let response = request.map_err(unreachable)?.send().await.map_err(unreachable)?;
    if response.ok() {
        return Ok(());
    }
    let problem = serde_json::from_str(&response.text().await.map_err(unreachable)?);
    Err(problem.unwrap_or_else(|_| {
        local_problem(format!("The balancer answered with status {}.", response.status()))
    }))
}

/// A browser does not say why a WebSocket was refused, so this asks the API. If the session has
/// ended, reloading leads to the sign-in page.
pub fn reload_if_signed_out() {
    spawn_local(async {
        if RequestBuilder::new("/api/status").send().await.is_ok_and(|reply| reply.status() == 401)
        {
            let _ = location().reload();
        }
    });
}

pub fn form_body(form: &HtmlFormElement) -> String {
    let fields = FormData::new_with_form(form)
        .and_then(|data| UrlSearchParams::new_with_str_sequence_sequence(&data));
    fields.map(|fields| fields.to_string().into()).unwrap_or_default()
}

//! `/sign-in` and `/sign-out`. They are plain forms, and need no script.

use std::{net::SocketAddr, sync::Arc, time::SystemTime};

use axum::{
    extract::{ConnectInfo, State},
    http::{HeaderMap, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use lb_core::model::Timestamp;
use leptos::prelude::*;
use serde::Deserialize;

use super::{
    control::Access,
    session::{LIFETIME, Session},
    tokens::Permission,
};
use crate::{
    admin::{
        html,
        input::{Input, Query},
        problem::Problem,
    },
    dashboard::{format::sentence, logo},
};

#[derive(Deserialize)]
pub struct Form {
    token: Option<String>,
    next: Option<String>,
}

impl Form {
    /// Where to go after signing in. Only a local path is allowed: browsers read `//` and `/\` as
    /// the start of another site's address.
    fn next(&self) -> &str {
        let is_here = |path: &&str| {
            path.starts_with('/')
                && !path[1..].starts_with(['/', '\\'])
                && path.bytes().all(|byte| byte.is_ascii_graphic())
        };
        self.next.as_deref().filter(is_here).unwrap_or("/")
    }
}

pub fn redirect(wanted: &Uri) -> Redirect {
    match wanted.path_and_query().map_or("/", |target| target.as_str()) {
        "/" => Redirect::to("/sign-in"),
        target => {
            let next: String = form_urlencoded::byte_serialize(target.as_bytes()).collect();
            Redirect::to(&format!("/sign-in?next={next}"))
        }
    }
}

pub async fn show(
    access: State<Arc<Access>>,
    headers: HeaderMap,
    Query(form): Query<Form>,
) -> Response {
    if !access.tokens().are_set() {
        return Redirect::to(form.next()).into_response();
    }
    document(&headers, form.next(), None).into_response()
}

pub async fn submit(
    access: State<Arc<Access>>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Input(form): Input<Form>,
) -> Response {
    let (tokens, caller) = (access.tokens(), caller.ip().to_canonical());
    if !tokens.are_set() {
        return Redirect::to(form.next()).into_response();
    }
    let authenticated =
        access.authenticate(&tokens, form.token.as_deref().unwrap_or_default(), caller, true);
    let no_reader = "that token only registers servers; use the admin or the read-only one";
    let role = match authenticated {
        Ok(role) if role.has_permission(Permission::Read) => role,
        refused => {
            let problem = refused.err().unwrap_or_else(|| Problem::forbidden(no_reader));
            let page = document(&headers, form.next(), Some(problem.detail()));
            let (status, headers) = problem.head();
            return (status, headers, page).into_response();
        }
    };
    tracing::info!("{caller} signed in with the {} token", role.name());
    let expires_at = Timestamp::from(SystemTime::now()).plus(LIFETIME);
    let signed = access.signer.sign(Session { role, expires_at, id: rand::random() }, &tokens);
    let cookie = cookie(&access, &headers, &signed.unwrap_or_default(), LIFETIME.as_secs());
    (cookie, Redirect::to(form.next())).into_response()
}

pub async fn sign_out(access: State<Arc<Access>>, headers: HeaderMap) -> impl IntoResponse {
    access.sign_out(&headers);
    (cookie(&access, &headers, "", 0), Redirect::to("/sign-in"))
}

/// The cookie is `SameSite=Lax`, so that a link in an alert opens the page. The `Origin` check
/// protects writes.
fn cookie(
    access: &Access,
    headers: &HeaderMap,
    value: &str,
    seconds: u64,
) -> [(header::HeaderName, String); 1] {
    let origin = headers.get(header::ORIGIN);
    let is_https = origin.is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let (name, secure) = (&access.cookie, if is_https { "; Secure" } else { "" });
    let cookie =
        format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
    [(header::SET_COOKIE, cookie)]
}

fn document(headers: &HeaderMap, next: &str, failure: Option<&str>) -> Html<String> {
    let failure = failure.map(|content| {
        view! {
            <p id="failure" class="marked" role="alert" data-tone="bad">
                {sentence(content)}
            </p>
        }
    });
    let body = view! {
        <main class="sign-in">
            <h1 class="brand">{logo()} "Steelyard"</h1>
            <form class="panel" method="post" action="/sign-in">
                <input type="hidden" name="next" value=next.to_owned() />
                <label for="token">"Token"</label>
                <input
                    id="token"
                    name="token"
                    type="password"
                    autocomplete="current-password"
                    aria-describedby="failure hint"
                    required
                    autofocus
                />
                {failure}
                <button class="solid">"Sign in"</button>
                <p id="hint" class="note">
                    "The admin token, or the read-only one."
                </p>
            </form>
        </main>
    };
    let title = "Sign in · Steelyard".to_owned();
    Html(html::layout(title, html::theme(headers), ().into_any(), body.into_any()).to_html())
}

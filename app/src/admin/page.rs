//! The dashboard's HTML, with the current data in it.

use axum::{
    Extension,
    extract::Request,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use lb_core::http::cookie;
use leptos::{
    nonce::{Nonce, use_nonce},
    prelude::*,
};

use super::{
    Shared,
    access::{Pass, cross_site::content_policy},
    assets,
};
use crate::dashboard::{
    self, Dashboard,
    data::{Place, Screen},
};

pub async fn dashboard(
    admin: Shared,
    pass: Extension<Pass>,
    request: Request,
) -> impl IntoResponse {
    let place = Place::parse(request.uri().path_and_query().map_or("/", |target| target.as_str()));
    let board = admin.board(&*admin.fresh_frame().await, &place, &pass).await;
    let status = match place.screen {
        Screen::Pool(_) | Screen::Server(_) if board.pool.is_none() && board.server.is_none() => {
            StatusCode::NOT_FOUND
        }
        _ => StatusCode::OK,
    };
    let (title, changes) =
        (dashboard::title(&place.screen, board.verdict.tone), board.changes_since(None));
    let (theme, nonce) = (theme(request.headers()), Nonce::new());
    let policy = [(header::CONTENT_SECURITY_POLICY, content_policy(Some(&nonce)))];
    let render = leptos_axum::render_app_to_stream_with_context(
        move || {
            provide_context(changes.clone());
            provide_context(nonce.clone());
        },
        move || document(title.clone(), theme),
    );
    (status, policy, render(request).await)
}

pub fn theme(headers: &HeaderMap) -> Option<&'static str> {
    let chosen = cookie::values(headers, "steelyard_theme").next()?;
    ["light", "dark"].into_iter().find(|theme| theme.as_bytes() == chosen)
}

fn document(title: String, theme: Option<&'static str>) -> impl IntoView {
    let (script, wasm) = (assets::url(assets::SCRIPT), assets::url(assets::WASM));
    let start = format!(
        "import init, {{ hydrate }} from '{script}';\
         await init({{ module_or_path: '{wasm}' }});\
         hydrate();"
    );
    let start = assets::has_bundle().then(|| {
        view! { <script type="module" nonce=use_nonce() inner_html=start></script> }
    });
    // Nothing but the dashboard may be in the body that the browser hydrates.
    let body = if assets::has_bundle() {
        view! { <Dashboard /> }.into_any()
    } else {
        view! {
            <p class="notice">
                "This page is not live, because Steelyard was built without a wasm compiler. Run "
                <code>"rustup target add wasm32-unknown-unknown"</code> " and build it again."
            </p>
            <Dashboard />
        }
        .into_any()
    };
    frame(title, theme, start.into_any(), body)
}

pub fn frame(
    title: String,
    theme: Option<&'static str>,
    script: AnyView,
    body: AnyView,
) -> impl IntoView {
    view! {
        <!DOCTYPE html>
        <html lang="en" data-theme=theme>
            <head>
                <meta charset="utf-8" />
                <meta name="viewport" content="width=device-width, initial-scale=1" />
                <title>{title}</title>
                <link rel="icon" href=assets::url(assets::ICON) />
                <link rel="stylesheet" href=assets::url(assets::STYLE) />
                {script}
            </head>
            <body>{body}</body>
        </html>
    }
}

//! The dashboard's HTML, with the current data in it.

use axum::{
    extract::Request,
    http::{StatusCode, header},
    response::IntoResponse,
};
use leptos::prelude::*;

use super::{Shared, assets};
use crate::dashboard::{
    self, Dashboard,
    data::{Place, Screen},
};

pub async fn dashboard(admin: Shared, request: Request) -> impl IntoResponse {
    let place = Place::parse(request.uri().path_and_query().map_or("/", |target| target.as_str()));
    let board = admin.board(&*admin.fresh_frame().await, &place).await;
    let status = match place.screen {
        Screen::Pool(_) | Screen::Server(_) if board.pool.is_none() && board.server.is_none() => {
            StatusCode::NOT_FOUND
        }
        _ => StatusCode::OK,
    };
    let (title, changes) =
        (dashboard::title(&place.screen, board.verdict.tone), board.changes_since(None));
    let theme = dashboard::theme_in(
        request
            .headers()
            .get(header::COOKIE)
            .and_then(|cookies| cookies.to_str().ok())
            .unwrap_or_default(),
    );
    let render = leptos_axum::render_app_to_stream_with_context(
        move || provide_context(changes.clone()),
        move || document(title.clone(), theme),
    );
    (status, [(header::CACHE_CONTROL, "no-store")], render(request).await)
}

fn document(title: String, theme: Option<&'static str>) -> impl IntoView {
    let (script, wasm) = (assets::url(assets::SCRIPT), assets::url(assets::WASM));
    // `location.origin`, since fetch refuses a relative path on a page whose URL holds a password.
    let start = format!(
        "import init, {{ hydrate }} from '{script}';\
         await init({{ module_or_path: location.origin + '{wasm}' }});\
         hydrate();"
    );
    let start =
        assets::has_bundle().then(|| view! { <script type="module" inner_html=start></script> });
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
    view! {
        <!DOCTYPE html>
        <html lang="en" data-theme=theme>
            <head>
                <meta charset="utf-8" />
                <meta name="viewport" content="width=device-width, initial-scale=1" />
                <title>{title}</title>
                <link rel="icon" href=assets::url(assets::ICON) />
                <link rel="stylesheet" href=assets::url(assets::STYLE) />
                {start}
            </head>
            <body>{body}</body>
        </html>
    }
}

//! The dashboard's HTML, with the current data in it.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Request, State},
    http::{StatusCode, header},
    response::IntoResponse,
};
use leptos::{
    nonce::{Nonce, use_nonce},
    prelude::*,
};

use super::{
    access::{Principal, cross_site::content_policy},
    assets, html,
    live::{Feed, page_data},
};
use crate::dashboard::{
    self, Dashboard,
    data::{Location, Page},
};

pub async fn dashboard(
    feed: State<Arc<Feed>>,
    principal: Extension<Principal>,
    request: Request,
) -> impl IntoResponse {
    let location =
        Location::parse(request.uri().path_and_query().map_or("/", |target| target.as_str()));
    let data = page_data::build(&feed, &*feed.fresh_frame().await, &location, &principal).await;
    let status = match location.screen {
        Page::Pool(_) | Page::Server(_) if data.pool.is_none() && data.server.is_none() => {
            StatusCode::NOT_FOUND
        }
        _ => StatusCode::OK,
    };
    let (title, changes) =
        (dashboard::title(&location.screen, data.verdict.tone), data.changes_since(None));
    let (theme, nonce) = (html::theme(request.headers()), Nonce::new());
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
    // The body that the browser hydrates must contain only the dashboard.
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
    html::layout(title, theme, start.into_any(), body)
}

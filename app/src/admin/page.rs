//! The dashboard's HTML, with the current data in it.

use axum::{extract::Request, http::header, response::IntoResponse};
use leptos::prelude::*;

use super::{Shared, assets};
use crate::dashboard::Dashboard;

pub async fn dashboard(admin: Shared, request: Request) -> impl IntoResponse {
    let overview = admin.fresh_overview().await;
    let render = leptos_axum::render_app_to_stream_with_context(
        move || provide_context(overview.clone()),
        document,
    );
    ([(header::CACHE_CONTROL, "no-store")], render(request).await)
}

fn document() -> impl IntoView {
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
        <html lang="en">
            <head>
                <meta charset="utf-8" />
                <meta name="viewport" content="width=device-width, initial-scale=1" />
                <title>"Steelyard"</title>
                <link rel="icon" href=assets::url(assets::ICON) />
                <link rel="stylesheet" href=assets::url(assets::STYLE) />
                {start}
            </head>
            <body>{body}</body>
        </html>
    }
}

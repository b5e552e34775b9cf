//! The HTML document around the dashboard and the sign-in form.

use axum::http::HeaderMap;
use lb_core::http::cookie;
use leptos::prelude::*;

use super::assets;

/// The theme that the viewer has chosen, if any.
pub fn theme(headers: &HeaderMap) -> Option<&'static str> {
    let chosen = cookie::values(headers, "steelyard_theme").next()?;
    ["light", "dark"].into_iter().find(|theme| theme.as_bytes() == chosen)
}

pub fn layout(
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

//! The files that the page loads, all embedded in the binary.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::LazyLock,
};

use axum::{
    http::{StatusCode, Uri, header},
    response::{AppendHeaders, IntoResponse},
};

use super::problem::Problem;

pub const STYLE: &str = "steelyard.css";
pub const SCRIPT: &str = "steelyard.js";
pub const WASM: &str = "steelyard.wasm";
pub const ICON: &str = "icon.svg";

macro_rules! style {
    ($($file:literal),+) => {
        concat!($(include_str!(concat!("../../../style/", $file))),+).as_bytes()
    };
}

const GZIPPED_WASM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steelyard.wasm.gz"));

static ASSETS: [(&str, &str, &[u8]); 4] = [
    (
        STYLE,
        "text/css; charset=utf-8",
        style!(
            "tokens.css",
            "shell.css",
            "controls.css",
            "charts.css",
            "flow.css",
            "tables.css",
            "picks.css",
            "lab.css"
        ),
    ),
    (SCRIPT, "text/javascript", include_bytes!(concat!(env!("OUT_DIR"), "/steelyard.js"))),
    (WASM, "application/wasm", GZIPPED_WASM),
    (ICON, "image/svg+xml", style!("icon.svg")),
];

/// A hash of the files. It is part of their URLs, so browsers may cache them for ever.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    ASSETS.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
});

/// False when the binary was built with no wasm compiler.
pub fn has_bundle() -> bool {
    ASSETS.iter().all(|(_, _, bytes)| !bytes.is_empty())
}

pub fn version() -> &'static str {
    &VERSION
}

pub fn url(name: &str) -> String {
    format!("/assets/{}/{name}", *VERSION)
}

pub async fn serve(uri: Uri) -> Result<impl IntoResponse, Problem> {
    let asset = ASSETS.iter().find(|asset| url(asset.0) == uri.path());
    let &(name, kind, bytes) = asset
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no such file; reload the dashboard"))?;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "private, max-age=31536000, immutable"),
    ];
    // Every browser that runs wasm accepts gzip.
    let encoding = (name == WASM).then_some((header::CONTENT_ENCODING, "gzip"));
    Ok((headers, AppendHeaders(encoding), bytes))
}

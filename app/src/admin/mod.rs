//! The admin side: `/register`, the API, the dashboard and its socket.

mod assets;
mod guard;
mod input;
mod lab;
mod listeners;
mod live;
mod page;
mod pools;
mod problem;
mod routes;
mod servers;
mod status;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{HeaderValue, StatusCode, header},
    middleware,
    routing::{get, post},
};
pub use guard::Token;
use lab::Lab;
pub use lab::NewStub;
use lb_core::{proxy::Proxy, registry::Registry};
pub use listeners::Listeners;
use live::Feed;
use tokio::net::TcpListener;
use tower_http::set_header::SetResponseHeaderLayer;

/// What the handlers share.
pub struct Admin {
    pub registry: Registry,
    pub proxy: Proxy,
    pub listeners: Listeners,
    pub token: Option<Token>,
    pub lab: Lab,
    stopping: AtomicBool,
    feed: Feed,
}

type Shared = axum::extract::State<Arc<Admin>>;

impl Admin {
    pub fn new(
        registry: Registry,
        proxy: Proxy,
        listeners: Listeners,
        token: Option<Token>,
        has_lab: bool,
    ) -> Arc<Self> {
        let (stopping, feed) = Default::default();
        Arc::new(Self { registry, proxy, listeners, token, lab: Lab::new(has_lab), stopping, feed })
    }

    pub fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Runs for as long as the process does.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        // Fails only if it is already set.
        let _ = any_spawner::Executor::init_tokio();
        live::start(&self);
        axum::serve(listener, router(self).into_make_service_with_connect_info::<SocketAddr>())
            .await
    }
}

/// The status for something that is now stored.
fn stored(created: bool) -> StatusCode {
    if created { StatusCode::CREATED } else { StatusCode::OK }
}

fn router(admin: Arc<Admin>) -> Router {
    let always =
        |name, value| SetResponseHeaderLayer::overriding(name, HeaderValue::from_static(value));
    let pages = ["/", "/pools", "/pools/{name}", "/servers/{id}", "/requests", "/events", "/lab"];
    pages
        .into_iter()
        .fold(lab::routes(&admin), |router, path| router.route(path, get(page::dashboard)))
        .route("/assets/{version}/{name}", get(assets::serve))
        .route("/ws", get(live::socket::open))
        .route("/register", post(servers::register))
        .route("/api/servers", get(servers::list).post(servers::add))
        .route("/api/servers/{id}", get(servers::show).patch(servers::edit).delete(servers::remove))
        .route("/api/servers/{id}/drain", post(servers::drain))
        .route("/api/servers/{id}/enable", post(servers::enable))
        .route("/api/servers/{id}/probes", get(servers::probes))
        .route("/api/pools", get(pools::list))
        .route(
            "/api/pools/{name}",
            get(pools::show).patch(pools::edit).put(pools::put).delete(pools::remove),
        )
        .route("/api/pools/{name}/picks", get(pools::picks))
        .route(
            "/api/routes",
            get(routes::list).post(routes::add).put(routes::replace_all).delete(routes::reset),
        )
        .route("/api/routes/{id}", get(routes::show).put(routes::put).delete(routes::remove))
        .route("/api/requests", get(status::requests))
        .route("/api/stats", get(status::stats))
        .route("/api/events", get(status::events))
        .route_layer(middleware::from_fn_with_state(admin.clone(), guard::check))
        .route("/healthz", get(status::alive))
        .route("/readyz", get(status::ready))
        .fallback(problem::no_such_route)
        .method_not_allowed_fallback(problem::wrong_method)
        .layer(DefaultBodyLimit::max(input::LARGEST_BODY))
        .layer(always(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(always(header::X_FRAME_OPTIONS, "DENY"))
        .with_state(admin)
}

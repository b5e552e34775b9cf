//! Every route of the admin server, with the permission that it requires. The same table produces
//! the OpenAPI document.

use std::sync::{Arc, OnceLock};

use axum::{
    Extension, Json, Router,
    extract::{FromRef, Request},
    handler::Handler,
    http::{HeaderValue, header},
    middleware::{Next, from_fn_with_state},
    routing::{MethodRouter, delete, get, patch, post, put},
};
use serde_json::Value;
use tower_http::set_header::SetResponseHeaderLayer;

use super::{
    access::{self, Access, Permission, Principal, cross_site, sign_in},
    api::{lab, pools, register, routes, runs, servers, stats, status, stubs},
    assets,
    large_reply::LargeReplies,
    live::{self, Feed},
    metrics,
    openapi::{Document, Signature},
    page, problem,
    state::{Admin, AdminState},
};

const LAB: &str = "Lab";
const PAGES: [&str; 8] =
    ["/", "/pools", "/pools/{name}", "/servers/{id}", "/nodes", "/requests", "/events", "/lab"];
/// The paths whose replies can be large.
const LARGE_REPLIES: [&str; 8] = [
    "/metrics",
    "/api/servers",
    "/api/pools",
    "/api/routes",
    "/api/nodes",
    "/api/requests",
    "/api/events",
    "/api/openapi.json",
];
/// The routes whose body may be left out, because each of its keys is optional.
const OPTIONAL_BODIES: [&str; 6] = [
    "PATCH /api/servers/{id}",
    "PATCH /api/pools/{name}",
    "PUT /api/pools/{name}",
    "POST /api/stubs",
    "PATCH /api/stubs/{id}",
    "POST /api/load",
];

static OPENAPI: OnceLock<Value> = OnceLock::new();

#[rustfmt::skip]
fn list_api(api: &mut Api) {
    use Permission::{Admin, Public, Read, Register};

    api.tag = "Registering";
    api.add(Register, "POST /register", register::register, "Join a pool, or renew a lease");
    api.add(Register, "DELETE /register/{id}", register::leave, "Leave, once no request is in flight");

    api.tag = "Servers";
    api.add(Read, "GET /api/servers", servers::list, "List the servers");
    api.add(Admin, "POST /api/servers", register::add, "Add a server");
    api.add(Read, "GET /api/servers/{id}", servers::show, "Show a server");
    api.add(Admin, "PATCH /api/servers/{id}", servers::edit, "Edit a server");
    api.add(Admin, "DELETE /api/servers/{id}", servers::remove, "Remove a server");
    api.add(Admin, "POST /api/servers/{id}/drain", servers::drain, "Send a server nothing new");
    api.add(Admin, "POST /api/servers/{id}/enable", servers::enable, "Put a server back");
    api.add(Read, "GET /api/servers/{id}/probes", servers::probes, "List its latest probes");

    api.tag = "Pools";
    api.add(Read, "GET /api/pools", pools::list, "List the pools");
    api.add(Read, "GET /api/pools/{name}", pools::show, "Show a pool and its settings");
    api.add(Admin, "PATCH /api/pools/{name}", pools::edit, "Set some of a pool's keys");
    api.add(Admin, "PUT /api/pools/{name}", pools::put, "Create a pool, or replace its edits");
    api.add(Admin, "DELETE /api/pools/{name}", pools::remove, "Remove an empty pool");
    api.add(Read, "GET /api/pools/{name}/picks", pools::picks, "List recent picks, with reasons");

    api.tag = "Routes";
    api.add(Read, "GET /api/routes", routes::list, "List the routes in order");
    api.add(Admin, "POST /api/routes", routes::add, "Add a route");
    api.add(Admin, "PUT /api/routes", routes::replace_all, "Replace all routes");
    api.add(Admin, "DELETE /api/routes", routes::reset, "Go back to the file's routes");
    api.add(Read, "GET /api/routes/{id}", routes::show, "Show a route");
    api.add(Admin, "PUT /api/routes/{id}", routes::put, "Replace or add a route");
    api.add(Admin, "DELETE /api/routes/{id}", routes::remove, "Remove a route");

    api.tag = "Balancer";
    api.add(Read, "GET /api/status", status::status, "Describe the process");
    api.add(Read, "GET /api/nodes", status::nodes, "List the nodes, and where their views differ");
    api.add(Admin, "POST /api/reload", status::reload, "Apply the config file and the token files");
    api.add(Read, "GET /api/stats", stats::stats, "Give totals, percentiles and bytes");
    api.add(Read, "GET /api/requests", status::requests, "List a sample of recent requests");
    api.add(Read, "GET /api/events", status::events, "List the latest events");
    api.add(Read, "GET /api/openapi.json", openapi, "Give this document");
    api.add(Read, "GET /metrics", metrics::scrape, "Give metrics for Prometheus");
    api.add(Public, "GET /healthz", status::alive, "Say that the process runs");
    api.add(Public, "GET /readyz", status::ready, "Say whether it takes traffic");

    api.tag = LAB;
    api.add(Read, "GET /api/lab", lab::about, "Say where the lab's traffic goes");
    api.add(Read, "GET /api/stubs", stubs::list, "List the stubs");
    api.add(Admin, "POST /api/stubs", stubs::spawn, "Spawn a stub");
    api.add(Read, "GET /api/stubs/{id}", stubs::show, "Show a stub");
    api.add(Admin, "PATCH /api/stubs/{id}", stubs::set, "Change how a stub answers");
    api.add(Admin, "DELETE /api/stubs/{id}", stubs::kill, "Kill a stub");
    api.add(Read, "GET /api/stubs/{id}/logs", stubs::logs, "Give a stub's log");
    api.add(Read, "GET /api/load", runs::show_load, "Report on the latest load");
    api.add(Admin, "POST /api/load", runs::start_load, "Start a load");
    api.add(Admin, "DELETE /api/load", runs::stop_load, "Stop the load");
    api.add(Read, "GET /api/drill", runs::show_drill, "Report on the latest drill");
    api.add(Admin, "POST /api/drill", runs::start_drill, "Start a drill");
    api.add(Admin, "DELETE /api/drill", runs::stop_drill, "Stop the drill");
}

/// Starts the dashboard's background tasks, and returns the routes to serve.
pub fn start(admin: &Arc<Admin>) -> Router {
    // This fails only if the executor is already set.
    let _ = any_spawner::Executor::init_tokio();
    router(admin).with_state(RouterState { admin: admin.clone(), feed: Feed::start(admin.clone()) })
}

fn router(admin: &Arc<Admin>) -> Router<RouterState> {
    let (open, guarded, document) = Default::default();
    let mut api = Api { admin: admin.clone(), tag: "", open, guarded, document };
    PAGES.into_iter().for_each(|path| api.route(Permission::Read, path, get(page::dashboard)));
    api.route(Permission::Read, "/assets/{version}/{name}", get(assets::serve));
    api.route(Permission::Read, "/ws", get(live::socket::open));
    list_api(&mut api);
    OPENAPI.get_or_init(|| api.document.finish());

    let unless_set = |name, value| SetResponseHeaderLayer::if_not_present(name, value);
    let always = |name, value| unless_set(name, HeaderValue::from_static(value));
    (api.guarded.fallback(problem::no_such_route))
        .method_not_allowed_fallback(problem::wrong_method)
        .layer(from_fn_with_state(admin.access.clone(), access::identify))
        .route("/sign-in", get(sign_in::show).post(sign_in::submit))
        .route("/sign-out", post(sign_in::sign_out))
        .route(&assets::url(assets::STYLE), get(assets::serve))
        .route(&assets::url(assets::ICON), get(assets::serve))
        .layer(from_fn_with_state(admin.access.clone(), cross_site::reject_cross_site))
        .merge(api.open.method_not_allowed_fallback(problem::wrong_method))
        .layer(unless_set(header::CONTENT_SECURITY_POLICY, cross_site::content_policy(None)))
        .layer(always(header::CACHE_CONTROL, "no-store"))
        .layer(always(header::REFERRER_POLICY, "same-origin"))
        .layer(always(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(always(header::X_FRAME_OPTIONS, "DENY"))
}

async fn openapi() -> Json<&'static Value> {
    Json(OPENAPI.get().unwrap_or(&Value::Null))
}

/// A handler extracts only the part of this state that it needs.
#[derive(Clone)]
struct RouterState {
    admin: Arc<Admin>,
    feed: Arc<Feed>,
}

impl FromRef<RouterState> for Arc<Admin> {
    fn from_ref(state: &RouterState) -> Self {
        state.admin.clone()
    }
}

impl FromRef<RouterState> for Arc<Access> {
    fn from_ref(state: &RouterState) -> Self {
        state.admin.access.clone()
    }
}

impl FromRef<RouterState> for Arc<Feed> {
    fn from_ref(state: &RouterState) -> Self {
        state.feed.clone()
    }
}

struct Api {
    admin: Arc<Admin>,
    /// The OpenAPI tag of the routes that are added next.
    tag: &'static str,
    open: Router<RouterState>,
    guarded: Router<RouterState>,
    document: Document,
}

impl Api {
    /// `route` is like `GET /api/servers`.
    fn add<H, Extractors: 'static, Parts>(
        &mut self,
        permission: Permission,
        route: &str,
        handler: H,
        summary: &str,
    ) where
        H: Handler<Extractors, RouterState> + Signature<Parts>,
    {
        self.document.add::<H, Parts>(route, self.tag, permission, summary);
        if OPTIONAL_BODIES.contains(&route) {
            self.document.make_body_optional(route);
        }
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let on = match method {
            "POST" => post,
            "PUT" => put,
            "PATCH" => patch,
            "DELETE" => delete,
            _ => get,
        };
        self.route(permission, path, on(handler));
    }

    fn route(&mut self, permission: Permission, path: &str, handlers: MethodRouter<RouterState>) {
        if permission == Permission::Public {
            self.open = std::mem::take(&mut self.open).route(path, handlers);
            return;
        }
        let is_lab = self.tag == LAB;
        let large_replies = LARGE_REPLIES.contains(&path).then(Arc::<LargeReplies>::default);
        let permit = move |admin: AdminState,
                           principal: Extension<Principal>,
                           request: Request,
                           next: Next| {
            let large_replies = large_replies.clone();
            async move {
                principal.check(permission)?;
                if is_lab {
                    admin.lab.check_on()?;
                }
                match large_replies {
                    Some(replies) => replies.serve(principal.role, request, next).await,
                    None => Ok(next.run(request).await),
                }
            }
        };
        let handlers = handlers.route_layer(from_fn_with_state(self.admin.clone(), permit));
        self.guarded = std::mem::take(&mut self.guarded).route(path, handlers);
    }
}

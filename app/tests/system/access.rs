//! Authentication and permissions on the admin listener.

use futures_util::StreamExt;
use reqwest::{Client, RequestBuilder, Response};
use serde_json::json;
use tokio_tungstenite::{connect_async, tungstenite::client::IntoClientRequest};

use crate::support::{
    Balancer, TestDir,
    http1::{MockBackend, field},
    with_timeout,
};

pub const ADMIN_TOKEN: &str = "adm:1n-s3cret";
const READ_TOKEN: &str = "read-s3cret";
pub const REGISTER_TOKEN: &str = "register-s3cret";

/// Starts a balancer with all three tokens, each configured in a different way. The returned client
/// sends the admin token.
pub async fn start_with_tokens(more: &str) -> Balancer {
    let dir = TestDir::new();
    dir.write("read.token", &format!("\u{feff}{READ_TOKEN}\r\n"));
    dir.write("register.token", REGISTER_TOKEN);
    dir.write("steelyard.yaml", &format!("admin: {{read_token_file: read.token}}\n{more}"));
    let mut command = dir.command("serve --config steelyard.yaml --log-level debug");
    command
        .env("STEELYARD_ADMIN_TOKEN", ADMIN_TOKEN)
        .env("STEELYARD_REGISTER_TOKEN_FILE", "register.token");
    let mut balancer = dir.start(&mut command).await;
    balancer.use_token(ADMIN_TOKEN);
    balancer
}

/// Builds a request that has no token or cookie, and follows no redirect.
fn anonymous(balancer: &Balancer, route: &str) -> RequestBuilder {
    let (method, path) = route.split_once(' ').unwrap();
    let client = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    client.build().unwrap().request(method.parse().unwrap(), format!("{}{path}", balancer.admin))
}

async fn status(request: RequestBuilder) -> u16 {
    with_timeout(request.send()).await.unwrap().status().as_u16()
}

async fn sign_in(balancer: &Balancer, form: &str) -> Response {
    anonymous(balancer, "POST /sign-in").body(form.to_owned()).send().await.unwrap()
}

async fn session(balancer: &Balancer, token: &str) -> String {
    let reply = sign_in(balancer, &format!("token={token}")).await;
    let cookie = reply.headers()["set-cookie"].to_str().unwrap();
    assert!(cookie.contains("; HttpOnly; SameSite=") && !cookie.contains("s3cret"), "{cookie}");
    cookie.split(';').next().unwrap().to_owned()
}

#[tokio::test]
async fn another_sites_page_cannot_drive_the_api() {
    let balancer = Balancer::start().await;
    let origins = ["http://evil.test", "null", "http://127.0.0.1:1"].map(|it| ("origin", it));
    let hosts = ["evil.test", "192.0.2.1", "0.0.0.0:8900"].map(|it| ("host", it));
    for route in ["POST /register", "POST /api/reload", "GET /metrics", "GET /ws", "GET /"] {
        for (name, value) in origins.into_iter().chain(hosts) {
            assert_eq!(
                status(balancer.request(route).header(name, value)).await,
                403,
                "{route} {value}"
            );
        }
    }
    let own = balancer.request("GET /api/servers").header("host", "localhost:1");
    assert_eq!(status(own.header("origin", "http://localhost:1")).await, 200);
}

#[tokio::test]
async fn every_route_asks_for_a_token_that_is_good_enough_and_none_is_logged() {
    let balancer = start_with_tokens("").await;
    let document = balancer.ok("GET /api/openapi.json", "").await;
    let page = balancer.request("GET /").send().await.unwrap().text().await.unwrap();
    let wasm = page.split('\'').find(|word| word.ends_with(".wasm")).unwrap();
    let mut routes =
        ["/", "/lab", "/servers/x", "/ws", wasm].map(|path| format!("GET {path}")).to_vec();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path = path.replace(['{', '}'], "");
        routes.extend(
            methods.as_object().unwrap().keys().map(|it| format!("{} {path}", it.to_uppercase())),
        );
    }
    assert!(routes.len() > 45);
    for route in routes.iter().filter(|route| !route.ends_with('z')) {
        assert_eq!(status(anonymous(&balancer, route)).await, 401, "{route}");
        let is_refused =
            async |token| status(anonymous(&balancer, route).bearer_auth(token)).await == 403;
        assert_eq!(is_refused(READ_TOKEN).await, !route.starts_with("GET"), "{route}");
        assert_eq!(is_refused(REGISTER_TOKEN).await, !route.contains(" /register"), "{route}");
    }
    assert_eq!(status(anonymous(&balancer, "GET /elsewhere")).await, 401);
    assert_eq!(status(anonymous(&balancer, "GET /").bearer_auth(&ADMIN_TOKEN[1..])).await, 401);
    let style = page.split('"').find(|word| word.ends_with(".css")).unwrap();
    for path in ["/healthz", "/readyz", "/sign-in", style] {
        assert_eq!(status(anonymous(&balancer, &format!("GET {path}"))).await, 200, "{path}");
    }
    // The stub needs a token to register, and that token must not be logged either.
    balancer.ok("POST /api/stubs", "").await;
    balancer.dir.wait_for_text("log", "stub-1 joined").await;
    assert!(!balancer.dir.log().contains("s3cret"));
}

#[tokio::test]
async fn the_read_only_token_is_not_shown_the_keys_in_routes() {
    let route = "{pool: default, headers: {a: k3y}, request_headers: {set: {b: k3y}}}";
    let balancer = start_with_tokens(&format!("routes: [{route}]")).await;
    let read = async |route| {
        let reply = anonymous(&balancer, route).bearer_auth(READ_TOKEN).send().await.unwrap();
        reply.text().await.unwrap()
    };
    for route in ["GET /api/routes", "GET /api/routes/file-1"] {
        assert_eq!(balancer.ok(route, "").await.to_string().matches("k3y").count(), 2);
        let shown = read(route).await;
        assert_eq!((shown.contains("k3y"), shown.matches("(hidden)").count()), (false, 2));
    }
    balancer
        .dir
        .write("steelyard.yaml", "routes: [{pool: default, request_headers: {set: {b:k3y}}}]");
    assert!(balancer.call("POST /api/reload", "").await.1.to_string().contains("k3y"));
    for route in ["GET /api/status", "GET /api/events", "GET /"] {
        let shown = read(route).await;
        assert!(
            shown.contains("steelyard.yaml:1 is not valid") && !shown.contains("k3y"),
            "{shown}"
        );
    }
}

#[tokio::test]
async fn a_session_has_its_tokens_rights_until_it_is_signed_out() {
    let balancer = start_with_tokens("").await;
    let (admin, reader) =
        (session(&balancer, ADMIN_TOKEN).await, session(&balancer, READ_TOKEN).await);
    let with = |cookie: &str, route| {
        anonymous(&balancer, route).header("cookie", format!("é=1; {cookie}").into_bytes())
    };
    assert_eq!(status(with(&reader, "GET /api/servers")).await, 200);
    assert_eq!(status(with(&reader, "PUT /api/pools/a")).await, 403);
    assert_eq!(
        status(with(&admin, "PUT /api/pools/a").header("origin", "http://127.0.0.1:1")).await,
        403
    );
    assert_eq!(status(with(&admin, "PUT /api/pools/a")).await, 201);
    assert_eq!(status(with(&admin, "POST /sign-out")).await, 303);
    assert_eq!(
        (status(with(&admin, "GET /")).await, status(with(&reader, "GET /")).await),
        (401, 200)
    );

    let refused = sign_in(&balancer, &format!("token={REGISTER_TOKEN}")).await;
    assert_eq!((refused.status().as_u16(), refused.headers().get("set-cookie")), (403, None));
    for (next, expected) in
        [("/lab", "/lab"), ("//a.test", "/"), ("/%5Ca.test", "/"), ("/%09/a", "/")]
    {
        let reply = sign_in(&balancer, &format!("token={READ_TOKEN}&next={next}")).await;
        assert_eq!(reply.headers()["location"], expected);
    }
}

#[tokio::test]
async fn a_session_never_reaches_a_server() {
    let balancer = start_with_tokens("").await;
    let (mock, cookie) =
        (MockBackend::register(&balancer, "p").await, session(&balancer, ADMIN_TOKEN).await);
    for (sent, arrives) in [(format!("a=1; {cookie}; b=2"), Some("a=1; b=2")), (cookie, None)] {
        let request = format!("GET / HTTP/1.1\r\nhost: a\r\ncookie: {sent}\r\n\r\n");
        let (_client, _server, head) = mock.receive(&balancer, &request).await;
        assert_eq!(field(&head, "cookie"), arrives);
    }
}

#[tokio::test]
async fn a_token_that_is_changed_on_reload_ends_its_sessions_and_its_sockets() {
    let balancer = start_with_tokens("").await;
    let cookie = session(&balancer, READ_TOKEN).await;
    let mut request =
        format!("{}/ws", balancer.admin.replace("http", "ws")).into_client_request().unwrap();
    request.headers_mut().insert("cookie", cookie.parse().unwrap());
    let (socket, _) = connect_async(request).await.unwrap();
    balancer.dir.write("read.token", "newer");
    assert_eq!(balancer.ok("POST /api/reload", "").await, json!({"pending": []}));
    with_timeout(socket.for_each(async |_| {})).await;
    let stats = || anonymous(&balancer, "GET /api/stats");
    assert_eq!(status(stats().header("cookie", cookie)).await, 401);
    assert_eq!(status(stats().bearer_auth(READ_TOKEN)).await, 401);
    assert_eq!(status(stats().bearer_auth("newer")).await, 200);
}

#[tokio::test]
async fn a_reload_cannot_take_the_last_token_away() {
    let dir = TestDir::new();
    dir.write("token", ADMIN_TOKEN);
    let mut balancer = dir.serve("admin: {token_file: token}").await;
    balancer.use_token(ADMIN_TOKEN);
    dir.write("steelyard.yaml", "");
    assert_eq!(balancer.call("POST /api/reload", "").await.0, 422);
    assert_eq!(status(anonymous(&balancer, "GET /")).await, 401);
}

#[tokio::test]
async fn guessing_is_stopped_after_ten_tries_but_open_sessions_go_on() {
    let balancer = start_with_tokens("").await;
    let cookie = session(&balancer, ADMIN_TOKEN).await;
    for guess in 0..5 {
        assert_eq!(sign_in(&balancer, "token=wrong").await.status(), 401);
        assert_eq!(status(anonymous(&balancer, "GET /metrics").bearer_auth(guess)).await, 401);
    }
    let right = sign_in(&balancer, &format!("token={ADMIN_TOKEN}")).await;
    assert!(right.status() == 429 && right.headers().contains_key("retry-after"));
    assert_eq!(balancer.call("GET /api/stats", "").await.0, 429);
    assert_eq!(status(anonymous(&balancer, "GET /").header("cookie", cookie)).await, 200);
}

#[tokio::test]
async fn a_page_may_run_only_its_own_scripts() {
    let balancer = Balancer::start().await;
    let mut nonces = Vec::new();
    for _ in 0..2 {
        let reply = balancer.request("GET /").send().await.unwrap();
        let policy = reply.headers()["content-security-policy"].to_str().unwrap().to_owned();
        assert!(
            policy.starts_with("default-src 'none'") && !policy.contains("'unsafe-"),
            "{policy}"
        );
        let nonce = policy.split('\'').find_map(|word| word.strip_prefix("nonce-")).unwrap();
        let page = reply.text().await.unwrap();
        assert_eq!(page.matches("<script").count(), page.matches(nonce).count());
        nonces.push(nonce.to_owned());
    }
    assert_ne!(nonces[0], nonces[1]);
}

//! Which pool gets a request, and what a route changes on the way.

use serde_json::json;

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{MockBackend, SocketExt, field},
};

/// Starts a balancer with the routes in `yaml`. Each name in `pools` gets a pool with one server.
async fn start_with_routes<const N: usize>(
    yaml: &str,
    pools: [&'static str; N],
) -> (Balancer, [Backend; N]) {
    let (balancer, backends) = (TestDir::new().serve(yaml).await, pools.map(Backend::start));
    for backend in &backends {
        let (name, url) = (backend.name, backend.url());
        balancer.register(json!({"id": name, "url": url, "pool": name, "health": "off"})).await;
    }
    (balancer, backends)
}

/// Returns the pool that answers `request`, which has the form `GET /path host name:value`.
async fn pool_of(balancer: &Balancer, request: &str) -> String {
    let words: Vec<_> = request.split(' ').collect();
    let fields: String = words[3..].iter().map(|line| format!("{line}\r\n")).collect();
    let (method, target, host) = (words[0], words[1], words[2]);
    balancer
        .send_raw(&format!("{method} {target} HTTP/1.1\r\nhost: {host}\r\n{fields}\r\n"))
        .await
        .1
}

#[tokio::test]
async fn each_condition_leads_to_its_pool_and_the_first_match_wins() {
    let yaml = r"
trusted_proxies: [127.0.0.1]
routes:
  - {host: '*.shop.test', pool: host}
  - {path: /v1, pool: path}
  - {regex: '^/u/\d+$', pool: regex}
  - {method: [PUT, DELETE], pool: method}
  - {headers: {x-beta: 'yes'}, pool: header}
  - {client: 192.0.2.0/24, pool: client}";
    let pools = ["default", "host", "path", "regex", "method", "header", "client"];
    let (balancer, _backends) = start_with_routes(yaml, pools).await;
    for (request, pool) in [
        ("GET /v1 EU.shop.test:8080", "host"),
        ("GET http://eu.shop.test/ other.test", "host"),
        ("GET / shop.test", "default"),
        ("PUT /v1/users a", "path"),
        ("GET /v10 a", "default"),
        ("GET /u/42?tab=all a", "regex"),
        ("DELETE /u/me a", "method"),
        ("GET / a X-Beta:yes", "header"),
        ("GET / a x-beta:no", "default"),
        ("GET / a x-forwarded-for:192.0.2.7", "client"),
        ("GET / a x-forwarded-for:192.0.2.7,198.51.100.1", "default"),
    ] {
        assert_eq!(pool_of(&balancer, request).await, pool, "{request}");
    }
}

#[tokio::test]
async fn no_way_of_writing_a_path_or_claiming_an_address_dodges_a_rule() {
    let yaml = "routes:
      - {path: /admin, client: 192.0.2.0/24, pool: default}
      - {path: /admin, pool: guard}";
    let (balancer, [open, guard]) = start_with_routes(yaml, ["default", "guard"]).await;
    let paths =
        ["/x/../admin", "/x/%2e%2E/admin/", "//admin", "/%61dmin", "/x/..;/admin", "/admin%2fx"];
    for path in paths {
        let request = format!("GET {path} a x-forwarded-for:192.0.2.7");
        assert_eq!(pool_of(&balancer, &request).await, "guard", "{path}");
        assert_eq!(guard.state().requests.last().unwrap().uri(), path);
    }
    assert_eq!(open.request_count(), 0);
}

#[tokio::test]
async fn a_route_strips_its_prefix_and_edits_headers_both_ways() {
    let yaml = "routes:
      - path: /shop
        pool: default
        strip_prefix: true
        request_headers: {set: {x-env: prod, host: inner.test}, remove: [authorization]}
        response_headers: {set: {cache-control: no-store}, remove: server}";
    let balancer = TestDir::new().serve(yaml).await;
    let request = "GET /shop/a%2Fb?q=/shop HTTP/1.1\r\nhost: shop.test\r\nx-env: a\r\nx-env: b\r\n\
                   authorization: secret\r\nx-forwarded-prefix: /forged\r\n\r\n";
    let mock = MockBackend::register(&balancer, "p").await;
    let (mut client, mut server, head) = mock.receive(&balancer, request).await;
    assert!(head.starts_with("GET /a%2Fb?q=/shop HTTP/1.1\r\n"), "{head}");
    assert_eq!(
        ["host", "x-env", "authorization", "x-forwarded-prefix"].map(|name| field(&head, name)),
        [Some("inner.test"), Some("prod"), None, Some("/shop")]
    );
    assert_eq!(head.matches("x-env").count(), 1);

    server.send("HTTP/1.1 204 No Content\r\nserver: inner\r\ncache-control: public\r\n\r\n").await;
    let head = client.read_head().await;
    assert_eq!(
        ["server", "cache-control"].map(|name| field(&head, name)),
        [None, Some("no-store")]
    );
}

#[tokio::test]
async fn rules_and_edits_see_the_fields_that_the_balancer_adds() {
    let yaml = "routes: [{headers: {x-forwarded-proto: http}, pool: plain}]";
    let (balancer, _backends) = start_with_routes(yaml, ["default", "plain"]).await;
    assert_eq!(pool_of(&balancer, "GET / a").await, "plain");

    let edits = "{set: {x-forwarded-proto: https}, remove: via}";
    let yaml = format!("routes: [{{path: /, pool: default, request_headers: {edits}}}]");
    let (balancer, [backend]) = start_with_routes(&yaml, ["default"]).await;
    balancer.get("/").await;
    let headers = backend.state().requests[0].headers().clone();
    assert_eq!(Vec::from_iter(headers.get_all("x-forwarded-proto")), ["https"]);
    assert_eq!((headers.get("via"), headers["x-real-ip"].as_ref()), (None, &b"127.0.0.1"[..]));
}

#[tokio::test]
async fn a_split_is_exact_and_a_pool_with_no_healthy_server_loses_its_share() {
    let yaml = "routes: [{split: {stable: 90, canary: 10}}]";
    let (balancer, _backends) = start_with_routes(yaml, ["stable", "canary"]).await;
    assert_eq!(balancer.count_bodies(50).await, json!({"stable": 45, "canary": 5}));
    balancer.ok("POST /api/servers/canary/drain", "").await;
    assert_eq!(balancer.count_bodies(50).await, json!({"stable": 50}));
}

#[tokio::test]
async fn routes_are_edited_live_and_stored_and_merge_with_a_changed_file() {
    let (balancer, _backends) =
        start_with_routes("routes: [{path: /a, pool: a}]", ["default", "a", "b"]).await;
    let reached = async |balancer: &Balancer| {
        [balancer.get("/a").await.1, balancer.get("/a/b").await.1, balancer.get("/c").await.1]
    };
    let route = json!({"id": "deep", "path": "/a/b", "pool": "b"});
    assert_eq!(balancer.call("POST /api/routes?before=file-1", &route).await, (201, route));
    assert_eq!(reached(&balancer).await, ["a", "b", "default"]);
    assert!(balancer.has_event("routes_changed").await);

    let yaml = "routes: [{path: /a, pool: a}, {path: /c, pool: a}]";
    let balancer = balancer.crash().await.serve(yaml).await;
    assert_eq!(reached(&balancer).await, ["a", "b", "a"]);
    let listing = balancer.ok("GET /api/routes", "").await;
    assert_eq!(balancer.call("PUT /api/routes/file-2", "path=/c&pool=b").await.0, 200);
    assert_eq!(balancer.call("DELETE /api/routes/file-1", "").await.0, 204);

    let balancer = balancer.crash_and_restart().await;
    assert_eq!(reached(&balancer).await, ["default", "b", "b"]);
    assert_eq!(balancer.ok("PUT /api/routes", &listing).await, listing);
    assert_eq!(balancer.ok("DELETE /api/routes", "").await["edited"], false);
    assert_eq!(reached(&balancer).await, ["a", "a", "a"]);
}

//! `/register` and the admin API: the input forms that they accept, and their errors.

use serde_json::json;

use crate::support::{Balancer, Port};

#[tokio::test]
async fn every_way_of_writing_a_registration_means_the_same_server() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    let port = closed_port.address().port();
    let clean = format!(r#"{{"url": "http://127.0.0.1:{port}", "weight": 5}}"#);
    let (status, first) = balancer.call("POST /register", &clean).await;
    assert_eq!(
        (status, &first["state"], &first["pool"]),
        (201, &json!("pending"), &json!("default"))
    );

    let utf16 = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let bodies: [Vec<u8>; 8] = [
        format!("\u{feff}{clean}\r\n").into(),
        utf16,
        format!(r#"{{"url": " HTTP://127.0.0.1:{port}/ ", "weight": "5"}}"#).into(),
        format!(r#"{{"host": "127.0.0.1", "port": "{port}", "weight": 5.0, "id": null}}"#).into(),
        format!(r#"{{"host": "http://127.0.0.1", "port": {port}.0, "weight": 5}}"#).into(),
        format!(r#"{{"port": {port}, "weight": 5, "labels": {{"version": 2, "new": true}}}}"#)
            .into(),
        format!("url=http%3A%2F%2F127.0.0.1%3A{port}&weight=5&id=").into(),
        format!("port={port}&weight=5&health.backoff.max=5s&labels.app.name=web").into(),
    ];
    for body in bodies {
        let form = "application/x-www-form-urlencoded";
        let request = balancer.request("POST /register").header("content-type", form);
        let response = request.body(body.clone()).send().await.unwrap();
        assert_eq!(response.status(), 200, "{}", String::from_utf8_lossy(&body));
        assert_eq!(response.json::<serde_json::Value>().await.unwrap()["weight"], 5);
    }
    let servers = balancer.servers().await;
    assert_eq!((servers.len(), &servers[0]["labels"]), (1, &json!({"app.name": "web"})));
}

#[tokio::test]
async fn a_server_is_known_by_its_id_or_else_by_pool_and_url() {
    let (balancer, one, two) = (Balancer::start().await, Port::reserve(), Port::reserve());
    for (body, expected) in [
        (json!({"id": "a", "url": one.address()}), 201),
        (json!({"url": one.address()}), 200),
        (json!({"url": one.address(), "pool": "api"}), 201),
        (json!({"id": "a", "url": two.address()}), 200),
        (json!({"url": one.address()}), 201),
    ] {
        assert_eq!(balancer.call("POST /register", &body).await.0, expected, "{body}");
    }
    assert_eq!(balancer.server("a").await["url"], format!("http://{}", two.address()));
}

#[tokio::test]
async fn a_bad_registration_names_its_field_and_fix_and_stores_nothing() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    for (mut body, field, advice) in [
        (json!({"weight": -1}), "weight", "from 0.001 to 1000000"),
        (json!({"weight": "NaN"}), "weight", "not a weight"),
        (json!({"weight": 1e30}), "weight", "not a weight"),
        (json!({"weight": [1]}), "weight", "expected a weight"),
        (json!({"port": 0}), "port", "1 to 65535"),
        (json!({"port": 70000}), "port", "1 to 65535"),
        (json!({"url": "ftp://127.0.0.1"}), "url", "http://"),
        (json!({"url": null}), "url", "127.0.0.1:3001"),
        (json!({"url": balancer.proxy}), "url", "the balancer itself"),
        (
            json!({"url": balancer.admin.replace("127.0.0.1", "localhost")}),
            "url",
            "the balancer itself",
        ),
        (json!({"id": "<script>"}), "id", "letters, digits"),
        (json!({"ttl": 30}), "ttl", "write 30s"),
        (json!({"wieght": 2}), "wieght", "did you mean `weight`?"),
        (json!({"health": {"pth": "/"}}), "health.pth", "did you mean `path`?"),
        (json!({"labels": {"a": "x".repeat(300)}}), "labels", "at most 256"),
    ] {
        body.as_object_mut().unwrap().entry("url").or_insert(json!(closed_port.address()));
        let (status, problem) = balancer.call("POST /register", &body).await;
        assert_eq!((status, &problem["field"]), (400, &json!(field)), "{problem}");
        assert!(problem["detail"].as_str().unwrap().contains(advice), "{problem}");
    }
    assert!(balancer.servers().await.is_empty());
}

#[tokio::test]
async fn every_error_is_problem_json() {
    let balancer = Balancer::start().await;
    for (route, body, status) in [
        ("POST /register", "{\"url\": ".to_owned(), 400),
        ("POST /register", "[1, 2]".to_owned(), 400),
        ("POST /register", "url=a&url=b".to_owned(), 400),
        ("POST /register", "{\"a\":".repeat(5000), 400),
        ("POST /register", " ".repeat(70_000), 413),
        ("GET /register", String::new(), 405),
        ("GET /nowhere", String::new(), 404),
        ("GET /ws", String::new(), 400),
        ("GET /api/events?after=soon", String::new(), 400),
        ("GET /api/servers/%FF", String::new(), 404),
        ("DELETE /api/servers/nobody", String::new(), 404),
        ("POST /api/servers/nobody/drain", String::new(), 404),
        ("PATCH /api/pools/nowhere", "strategy=rr".to_owned(), 404),
        ("PATCH /api/pools/default", "strategy=best".to_owned(), 400),
        ("DELETE /api/stubs/nobody", String::new(), 404),
    ] {
        let response = balancer.request(route).body(body).send().await.unwrap();
        assert_eq!(response.status(), status, "{route}");
        assert_eq!(response.headers()["content-type"], "application/problem+json", "{route}");
        assert_eq!(response.json::<serde_json::Value>().await.unwrap()["status"], status);
    }
}

#[tokio::test]
async fn events_can_be_read_from_where_a_script_left_off() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    balancer.register(json!({"id": "a", "url": closed_port.address(), "health": "off"})).await;
    balancer.ok("PATCH /api/servers/a", "weight=2").await;
    balancer.ok("DELETE /api/servers/a", "").await;
    let events = &balancer.ok("GET /api/events?after=2", "").await["events"];
    assert_eq!(
        (&events[0]["change"], &events[1]["kind"]),
        (&json!("weight 1 → 2"), &json!("removed"))
    );
}

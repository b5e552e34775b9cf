//! Who may use the admin side.

use crate::support::{Balancer, Home};

async fn status(request: reqwest::RequestBuilder) -> u16 {
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn another_sites_page_cannot_drive_the_api() {
    let balancer = Balancer::start().await;
    for route in ["POST /register", "POST /api/stubs", "GET /api/servers", "GET /ws", "GET /"] {
        for (name, value) in
            [("origin", "http://evil.test"), ("origin", "null"), ("host", "evil.test")]
        {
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
async fn with_a_token_set_all_but_the_health_routes_need_it() {
    let home = Home::new();
    let balancer = home.start(home.command("serve").env("STEELYARD_ADMIN_TOKEN", "s3:cret")).await;
    for route in ["POST /register", "GET /api/servers", "GET /ws", "GET /"] {
        assert_eq!(status(balancer.request(route)).await, 401, "{route}");
        assert_eq!(status(balancer.request(route).bearer_auth("s3:cre")).await, 401, "{route}");
    }
    assert_eq!(status(balancer.request("GET /healthz")).await, 200);
    assert_eq!(status(balancer.request("GET /readyz")).await, 200);
    assert_eq!(status(balancer.request("GET /").basic_auth("anyone", Some("s3:cret"))).await, 200);
    // The stub needs the token too, to register.
    assert_eq!(status(balancer.request("POST /api/stubs").bearer_auth("s3:cret")).await, 201);
}

//! Input that is small as text, and large once it is compiled or expanded.

use serde_json::{Value, json};

use crate::support::{Balancer, TestDir};

/// It takes about 400 KiB once compiled, and compiles quickly for its size.
const LARGE_REGEX: &str = "[acegikmoqsuwy02468ACEGIKMOQSUWY]{800}";
const TOO_MUCH_MEMORY: &str = "regexes would take over 128 MiB";

fn ordinary_routes(count: usize) -> Vec<Value> {
    let route = |n| {
        json!({
            "host": format!("tenant-{n}.example.com"),
            "regex": format!(r"^/v{n}/users/\d+/[a-z]{{1,16}}$"),
            "request_headers": {"set": {"x-tenant": format!("{n}")}},
            "pool": "default",
        })
    };
    (0..count).map(route).collect()
}

/// Returns the error of a reload that must fail.
async fn reload_error(balancer: &Balancer, yaml: &str) -> String {
    balancer.dir.write("steelyard.yaml", yaml);
    let (status, problem) = balancer.call("POST /api/reload", "").await;
    assert_eq!(status, 422, "{problem}");
    problem["detail"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_file_is_measured_before_anything_in_it_is_compiled_or_expanded() {
    let balancer = TestDir::new().serve("").await;
    let before = balancer.peak_memory_mib();
    let route = format!("{{pool: a, regex: '{LARGE_REGEX}'}}");
    let hosts = vec!["a"; 1000].join(",");
    let wide = format!("{{pool: a, host: &h '{hosts}', request_headers: {{remove: *h}}}}");
    let objects = format!("a: &a [{}], b: [{}]", "{k: v},".repeat(500), "*a,".repeat(450));
    let pools = String::from_iter((1..900).map(|n| format!(", p{n}: *p")));
    for (yaml, cause) in [
        (format!("pools: {{a: {{servers: [&s a{}]}}}}", ",*s".repeat(49_000)), "20000 items"),
        (format!("pools: {{p: &p {{servers: [{hosts}]}}{pools}}}"), "20000 servers"),
        (format!("routes: [{}]", "{pool: a, regex: 'a{5000}'},".repeat(20_000)), "1000 routes"),
        (format!("routes: [&r {route}{}]", ",*r".repeat(49_000)), "1000 routes"),
        (format!("routes: [&r {wide}{}]", ",*r".repeat(999)), "repeated too much"),
        (format!("pools: {{a: {{health: {{json: {{{objects}}}}}}}}}"), "repeated too much"),
    ] {
        let error = reload_error(&balancer, &yaml).await;
        assert!(error.contains("steelyard.yaml:1: ") && error.contains(cause), "{error}");
    }
    let drill = format!("pool: {{health: {{json: {{{}}}}}}}", objects.replace("*a,*a,*a,", "*a,"));
    let (status, problem) = balancer.call("POST /api/drill", json!({"yaml": drill})).await;
    assert!(status == 400 && problem.to_string().contains("repeated too much"), "{problem}");
    let body = format!(r#"{{"routes": [{}0]}}"#, r#"{"a":0},"#.repeat(400_000));
    assert_eq!(balancer.call("PUT /api/routes", body).await.0, 413);
    let growth = balancer.peak_memory_mib() - before;
    assert!(growth < 64, "the refusals took {growth} MiB");
}

#[tokio::test]
async fn the_api_takes_as_many_routes_as_the_file_and_no_more() {
    let routes = ordinary_routes(1000);
    let balancer = TestDir::new().serve(&json!({"routes": routes}).to_string()).await;
    let mut listed = balancer.ok("GET /api/routes", "").await;
    listed["routes"].as_array_mut().unwrap().reverse();
    assert_eq!(balancer.ok("PUT /api/routes", &listed).await["routes"], listed["routes"]);

    // The count is checked before the regexes, of which this one is not valid.
    let too_many = [vec![json!({"regex": "(", "pool": "a"})], routes].concat();
    let (status, problem) = balancer.call("PUT /api/routes", json!({"routes": too_many})).await;
    assert!(status == 409 && problem.to_string().contains("1000 routes"), "{problem}");
    let (status, problem) = balancer.call("PUT /api/routes", " ".repeat((4 << 20) + 1)).await;
    assert!(status == 413 && problem.to_string().contains("4 MiB"), "{problem}");
}

#[tokio::test]
async fn the_api_takes_a_drill_of_the_maximum_size() {
    let yaml = format!("steps: [wait: 1ms]{}", "\n#".repeat(32_000));
    assert_eq!(Balancer::start().await.call("POST /api/drill", json!({"yaml": yaml})).await.0, 202);
}

#[tokio::test]
async fn the_regexes_of_all_routes_share_one_limit_on_memory() {
    let balancer = TestDir::new().serve("").await;
    let route = json!({"pool": "a", "regex": LARGE_REGEX});
    let error = reload_error(&balancer, &json!({"routes": vec![&route; 1000]}).to_string()).await;
    assert!(error.contains(TOO_MUCH_MEMORY), "{error}");
}

#[tokio::test]
async fn routes_that_are_added_one_by_one_are_within_that_limit_too() {
    let balancer = Balancer::start().await;
    let headers =
        Value::from_iter((0..200).map(|n| (format!("x-{n}"), json!({"regex": LARGE_REGEX}))));
    let route = json!({"pool": "a", "headers": headers});
    balancer.ok("POST /api/routes", &route).await;
    let (status, problem) = balancer.call("POST /api/routes", &route).await;
    assert!(status == 400 && problem.to_string().contains(TOO_MUCH_MEMORY), "{problem}");
}

#[tokio::test]
async fn an_import_is_refused_at_the_first_route_over_its_limit() {
    let balancer = Balancer::start().await;
    let mut routes = vec![json!({"pool": "a"}); 2001];
    routes.push(json!({"pool": "a", "regex": "("}));
    let export = json!({
        "steelyard_export": 1, "servers": [], "pools": [], "events": [],
        "routes": {"routes": routes, "file": []},
    });
    balancer.dir.write("export.json", &export.to_string());
    let error = balancer.run("import export.json --database new.db").await.unwrap_err();
    assert!(error.contains("the limit is 1000 routes"), "{error}");
}

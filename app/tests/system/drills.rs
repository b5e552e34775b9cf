//! Generated load and failure drills, through the API. `end2end/` runs them from `stubctl` and the
//! dashboard.

use serde_json::{Value, json};
use stub_sdk::Stubs;

use crate::support::{Backend, Balancer, TestDir, wait_until};

async fn drill(balancer: &Balancer, body: Value) -> Value {
    let mut report = balancer.ok("POST /api/drill", body).await;
    wait_until("the drill is over", async || {
        report = balancer.ok("GET /api/drill", "").await;
        report["verdict"] != "running"
    })
    .await;
    report
}

async fn assert_nothing_is_left(balancer: &Balancer) {
    assert_eq!(balancer.ok("GET /api/pools", "").await["pools"].as_array().unwrap().len(), 1);
    assert_eq!(balancer.ok("GET /api/routes", "").await["edited"], false);
    let stubs = Stubs::in_folder(balancer.dir.path("steelyard-stubs")).unwrap();
    assert_eq!(stubs.ids().await.unwrap(), []);
}

#[tokio::test]
async fn a_drill_times_its_incident_and_keeps_away_from_real_servers() {
    let balancer = TestDir::new().serve("routes: [{path: /, pool: default}]").await;
    let real = Backend::start("real");
    balancer.add("real", real.url()).await;
    let yaml = "
        pool: {health: {interval: 50ms, timeout: 10s, evict_after: 1000, backoff: {initial: 20ms, max: 50ms}}}
        steps:
          - spawn: [a, b]
          - load: {rate: 200}
          - wait: 100ms
          - break: b
          - expect: {out: b, within: 20s, for: 50ms}
          - mend: b
          - expect: {in: [a, b], within: 20s}
          - expect: {failed: 0}";
    let report = drill(&balancer, json!({"yaml": yaml})).await;
    let incident = &report["incidents"][0];
    assert!(report["verdict"] == "passed" && report["requests"]["ended"] != 0, "{report}");
    assert!(incident["detect_ms"].is_number() && incident["recover_ms"].is_number(), "{report}");
    assert_eq!(balancer.server("real").await["requests"], 0);
    assert_nothing_is_left(&balancer).await;
}

#[tokio::test]
async fn each_kind_of_expectation_can_be_missed() {
    let balancer = Balancer::start().await;
    let yaml = "
        pool: {health: {interval: 50ms, timeout: 10s}}
        steps:
          - spawn: a
          - expect: {out: a, within: 50ms}
          - set: {stub: a, status: 500, delay: 20ms}
          - load: {rate: 100}
          - wait: 100ms
          - expect: {failed: 50%}
          - wait: 100ms
          - expect: {p99: 10ms}
          - set: {stub: a, health: fail}
          - expect: {in: a, for: 2s}";
    let report = drill(&balancer, json!({"yaml": yaml})).await;
    let steps = report["steps"].as_array().unwrap().iter();
    let missed =
        (1..).zip(steps).filter(|(_, step)| step["verdict"] == "failed").map(|(number, _)| number);
    assert_eq!(
        (Vec::from_iter(missed), &report["verdict"]),
        (vec![2, 6, 8, 10], &json!("failed")),
        "{report}"
    );
    assert_nothing_is_left(&balancer).await;

    let report =
        drill(&balancer, json!({"yaml": "{pool: {strategy: best}, steps: [spawn: a]}"})).await;
    assert!(report["error"].as_str().unwrap().contains("is not a strategy"), "{report}");
}

#[tokio::test]
async fn a_drill_that_is_stopped_tidies_up() {
    let balancer = Balancer::start().await;
    let endless = json!({"yaml": "steps: [spawn: [a, b], load: {rate: 10}, wait: 10m]"});
    balancer.ok("POST /api/drill", &endless).await;
    wait_until("it has its servers", async || balancer.servers().await.len() == 2).await;
    assert_eq!(balancer.call("POST /api/drill", &endless).await.0, 409);
    assert_eq!(balancer.ok("DELETE /api/drill", "").await["verdict"], "stopped");
    assert_nothing_is_left(&balancer).await;
}

#[tokio::test]
async fn a_load_from_the_api_goes_only_to_the_balancers_own_listener() {
    let balancer = Balancer::start().await;
    let (own, other) = (Backend::start("own"), Backend::start("other"));
    balancer.add("own", own.url()).await;
    balancer.ok("PATCH /api/pools/default", "backend_header=true").await;
    let elsewhere = other.url().replace("http://", "");
    for body in [
        json!({"url": other.url()}),
        json!({"path": format!("@{elsewhere}")}),
        json!({"rate": 2001}),
    ] {
        assert_eq!(balancer.call("POST /api/load", &body).await.0, 400, "{body}");
    }
    let load = json!({"rate": 200, "duration": "100ms", "path": format!("//{elsewhere}/"), "host": elsewhere});
    balancer.ok("POST /api/load", load).await;
    wait_until("all are answered", async || {
        balancer.ok("GET /api/load", "").await["servers"] == json!({"own": 20})
    })
    .await;
}

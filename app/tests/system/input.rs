//! A value has the same meaning and the same error message in flags, variables, the config file and
//! the API.

use serde_json::json;

use crate::support::{Balancer, Port, TestDir, wait_until, with_timeout};

#[tokio::test]
async fn a_strategy_and_a_server_mean_the_same_in_a_flag_a_variable_and_the_file() {
    let closed_port = Port::reserve();
    let address = closed_port.address();
    for (strategy, url) in [
        ("least_connections", format!("{address}")),
        ("Least-Connections", format!(" HTTP://{address}/ ")),
        ("leastconn", format!("http://{address}/")),
    ] {
        let dir = TestDir::new();
        dir.write(
            "lb.yaml",
            &json!({"pools": {"default": {"strategy": strategy, "servers": [url]}}}).to_string(),
        );
        let mut commands = ["serve", "serve", "serve --config lb.yaml"].map(|it| dir.command(it));
        commands[0].args(["--strategy", strategy, "--backend", &url]);
        commands[1].env("STEELYARD_STRATEGY", strategy).env("STEELYARD_BACKEND", &url);
        for command in &mut commands {
            let balancer = dir.start(command.env("STEELYARD_DATABASE", ":memory:")).await;
            assert_eq!(
                balancer.ok("GET /api/pools/default", "").await["strategy"],
                "least-connections"
            );
            assert_eq!(balancer.servers().await[0]["url"], format!("http://{address}"));
        }
    }
}

/// Returns a drill's error, whether the API rejects the drill at once or the drill fails as it
/// starts.
async fn drill_error(balancer: &Balancer, yaml: &str) -> String {
    let (status, mut report) = balancer.call("POST /api/drill", json!({"yaml": yaml})).await;
    if status == 202 {
        wait_until("the drill has failed", async || {
            report = balancer.ok("GET /api/drill", "").await;
            report["verdict"] == "failed"
        })
        .await;
    }
    report[if status == 202 { "error" } else { "detail" }].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_time_without_its_unit_gets_the_same_advice_everywhere() {
    let balancer = Balancer::start().await;
    balancer.dir.write("lb.yaml", "pools: {a: {health: {interval: 10}}}");
    let detail = async |route, body: &str| {
        balancer.call(route, body).await.1["detail"].as_str().unwrap().to_owned()
    };
    for error in [
        balancer.run("check lb.yaml").await.unwrap_err(),
        balancer.run("join --port 1 --ttl 10 -- true").await.unwrap_err(),
        detail("POST /register", r#"{"port": 1, "ttl": 10}"#).await,
        detail("PATCH /api/pools/default", "health.interval=10").await,
        detail("PATCH /api/stubs/a", "delay=10").await,
        detail("POST /api/load", r#"{"duration": 10}"#).await,
        drill_error(&balancer, "steps: [wait: 10]").await,
        drill_error(&balancer, "{pool: {health: {interval: 10}}, steps: [wait: 1s]}").await,
    ] {
        assert!(error.contains(r#""10" needs a unit; write 10s for seconds or 10ms"#), "{error}");
    }
}

#[tokio::test]
async fn a_misspelt_key_in_a_drills_pool_is_shown_with_its_line() {
    let yaml = "steps: [wait: 1s]\npool:\n  health:\n    intervall: 1s";
    let error = drill_error(&Balancer::start().await, yaml).await;
    assert!(
        error.starts_with("line 4: ") && error.ends_with("did you mean `interval`?"),
        "{error}"
    );
}

#[tokio::test]
async fn a_blank_variable_counts_as_unset_and_an_explicit_address_is_never_ignored() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    let listening = balancer.admin.replace("http://127.0.0.1", "*");
    let mut status = balancer.command("status");
    status
        .env("STEELYARD_CA", "")
        .env("STEELYARD_ADMIN_TOKEN", " ")
        .env("STEELYARD_ADMIN", listening);
    assert!(with_timeout(status.output()).await.unwrap().status.success());

    // The database in this directory does not belong to the balancer at the given address, so it
    // must not be backed up.
    let mut backup = balancer.command("backup copy.db");
    let output =
        with_timeout(backup.env("STEELYARD_ADMIN", closed_port.address().to_string()).output())
            .await
            .unwrap();
    assert!(!output.status.success() && !balancer.dir.path("copy.db").exists());
}

#[tokio::test]
async fn join_refuses_a_bad_flag_also_while_the_balancer_is_away() {
    let (dir, closed_port) = (TestDir::new(), Port::reserve());
    let line = format!(
        "join --admin {} --port 1 --health ready -- /bin/mkdir started",
        closed_port.address()
    );
    let output = with_timeout(dir.command(&line).output()).await.unwrap();
    assert!(output.stderr.starts_with(b"error: health: "), "{output:?}");
    assert!(!dir.path("started").exists());
}

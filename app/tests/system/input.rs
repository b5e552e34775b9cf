//! A value means the same, and is refused in the same words, wherever it is written.

use serde_json::json;

use crate::support::{Balancer, Home, Port, soon, until};

#[tokio::test]
async fn a_strategy_and_a_server_mean_the_same_in_a_flag_a_variable_and_the_file() {
    let nowhere = Port::reserve();
    let address = nowhere.address();
    for (strategy, url) in [
        ("least_connections", format!("{address}")),
        ("Least-Connections", format!(" HTTP://{address}/ ")),
        ("leastconn", format!("http://{address}/")),
    ] {
        let home = Home::new();
        home.write(
            "lb.yaml",
            &json!({"pools": {"default": {"strategy": strategy, "servers": [url]}}}).to_string(),
        );
        let mut commands = ["serve", "serve", "serve --config lb.yaml"].map(|it| home.command(it));
        commands[0].args(["--strategy", strategy, "--backend", &url]);
        commands[1].env("STEELYARD_STRATEGY", strategy).env("STEELYARD_BACKEND", &url);
        for command in &mut commands {
            let balancer = home.start(command.env("STEELYARD_DATABASE", ":memory:")).await;
            assert_eq!(
                balancer.ok("GET /api/pools/default", "").await["strategy"],
                "least-connections"
            );
            assert_eq!(balancer.servers().await[0]["url"], format!("http://{address}"));
        }
    }
}

/// What the balancer says of a drill, whether at once or as it starts.
async fn drill_refusal(balancer: &Balancer, yaml: &str) -> String {
    let (status, mut report) = balancer.call("POST /api/drill", json!({"yaml": yaml})).await;
    if status == 202 {
        until("the drill has failed", async || {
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
    balancer.home.write("lb.yaml", "pools: {a: {health: {interval: 10}}}");
    let detail = async |route, body: &str| {
        balancer.call(route, body).await.1["detail"].as_str().unwrap().to_owned()
    };
    for refusal in [
        balancer.run("check lb.yaml").await.unwrap_err(),
        balancer.run("join --port 1 --ttl 10 -- true").await.unwrap_err(),
        detail("POST /register", r#"{"port": 1, "ttl": 10}"#).await,
        detail("PATCH /api/pools/default", "health.interval=10").await,
        detail("PATCH /api/stubs/a", "delay=10").await,
        detail("POST /api/load", r#"{"duration": 10}"#).await,
        drill_refusal(&balancer, "steps: [wait: 10]").await,
        drill_refusal(&balancer, "{pool: {health: {interval: 10}}, steps: [wait: 1s]}").await,
    ] {
        assert!(
            refusal.contains(r#""10" needs a unit; write 10s for seconds or 10ms"#),
            "{refusal}"
        );
    }
}

#[tokio::test]
async fn a_misspelt_key_in_a_drills_pool_is_shown_with_its_line() {
    let yaml = "steps: [wait: 1s]\npool:\n  health:\n    intervall: 1s";
    let refusal = drill_refusal(&Balancer::start().await, yaml).await;
    assert!(
        refusal.starts_with("line 4: ") && refusal.ends_with("did you mean `interval`?"),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_blank_variable_is_not_set_and_an_address_that_is_named_is_never_passed_over() {
    let (balancer, nowhere) = (Balancer::start().await, Port::reserve());
    let listening = balancer.admin.replace("http://127.0.0.1", "*");
    let mut status = balancer.command("status");
    status
        .env("STEELYARD_CA", "")
        .env("STEELYARD_ADMIN_TOKEN", " ")
        .env("STEELYARD_ADMIN", listening);
    assert!(soon(status.output()).await.unwrap().status.success());

    // The database in the folder is not the one of the balancer that is named.
    let mut backup = balancer.command("backup copy.db");
    let output =
        soon(backup.env("STEELYARD_ADMIN", nowhere.address().to_string()).output()).await.unwrap();
    assert!(!output.status.success() && !balancer.home.path("copy.db").exists());
}

#[tokio::test]
async fn join_refuses_a_bad_flag_also_while_the_balancer_is_away() {
    let (home, nowhere) = (Home::new(), Port::reserve());
    let line =
        format!("join --admin {} --port 1 --health ready -- /bin/mkdir started", nowhere.address());
    let output = soon(home.command(&line).output()).await.unwrap();
    assert!(output.stderr.starts_with(b"error: health: "), "{output:?}");
    assert!(!home.path("started").exists());
}

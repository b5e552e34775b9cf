//! Loads, sent straight to a stub.

use std::time::Duration;

use serde_json::json;
use stub_sdk::{Change, Fault, Load};

use crate::support::{Lab, until};

#[tokio::test]
async fn every_planned_request_is_sent_and_accounted_for() {
    let lab = Lab::new();
    let stub = lab.builder().behave(Change::new().errors(25.0)).spawn().await.unwrap();
    let report =
        lab.json(&format!("load {}/item/{{key}} --rate 800 --duration 500ms --keys 1", stub.url()));
    assert_eq!((&report["servers"], stub.requests().await), (&json!({"stub-1": 400}), Ok(400)));
    // Six standard deviations either way.
    let failed = report["failed"].as_u64().unwrap();
    assert!((48..=152).contains(&failed), "{report}");
    assert_eq!(report["statuses"], json!({"200": 400 - failed, "500": failed}));
    assert!(stub.logs().await.unwrap().pop().unwrap().text.ends_with("GET /item/1"));

    stub.set(Change::normal().fault(Fault::Cut)).await.unwrap();
    let printed = lab.stubctl(&format!("load {} -r 100 -d 50ms", stub.url())).stdout;
    let printed = String::from_utf8(printed).unwrap();
    for part in ["body cut off × 5", "p99", "stub-1  ███", "100.0%"] {
        assert!(printed.contains(part), "{printed}");
    }
}

#[tokio::test]
async fn requests_are_sent_on_schedule_while_none_is_answered() {
    let lab = Lab::new();
    let stub = lab.builder().behave(Change::new().fault(Fault::Hang)).spawn().await.unwrap();
    let load = Load {
        rate: "200".parse().unwrap(),
        duration: "250ms".parse().unwrap(),
        ..Load::default()
    };
    let run = load.start(stub.url()).unwrap();
    until("all have arrived", || lab.json("list")["stubs"][0]["requests"] == 50).await;
    run.stop();
    let report = run.finish().await;
    assert_eq!((report.sent, report.failed, report.statuses.len()), (50, 50, 0));
}

#[tokio::test]
async fn jitter_adds_to_the_delay() {
    let lab = Lab::new();
    let slow = Change::new().delay(Duration::from_millis(100)).jitter(Duration::from_millis(200));
    let stub = lab.builder().behave(slow).spawn().await.unwrap();
    let report = lab.json(&format!("load {} -r 400 -d 250ms", stub.url()));
    // Lower bounds only, which a slow machine cannot break.
    assert!(
        report["p50_ms"].as_f64() > Some(130.0) && report["max_ms"].as_f64() > Some(250.0),
        "{report}"
    );
}

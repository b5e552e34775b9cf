fn docs_stubs_md_73() { let _ = || {
use stub_sdk::{Change, Error, Fault, Stub};

#[tokio::test]
async fn the_client_survives_a_reset() -> Result<(), Error> {
    let stub = Stub::builder().behave(Change::new().status(503)).spawn().await?;
    // … send requests to stub.url() …
    stub.set(Change::new().fault(Fault::Reset)).await?;
    Ok(()) // The process ends with its handle.
}
};}

fn stub_sdk_src_behaviour_rs_27() { let _ = || {
use std::time::Duration;
use stub_sdk::Change;

let flaky = Change::new().errors(10.0).delay(Duration::from_millis(200));
};}

fn stub_sdk_src_drill_mod_rs_21() { let _ = || {
use stub_sdk::{Balancer, Drill, Stub, Verdict};

async fn example() -> Result<(), stub_sdk::Error> {
let drill = Drill::find("crash")?;
let report = drill.start(&Balancer::at("127.0.0.1:8900")?, Stub::builder())?.finish().await;
assert_eq!(report.verdict, Verdict::Passed, "{report:#?}");
Ok(()) }
};}

fn stub_sdk_src_lib_rs_7() { let _ = || {
use stub_sdk::{Change, Error, Fault, Stub};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
let stub = Stub::builder().behave(Change::new().status(503)).spawn().await?;
assert_eq!(reqwest::get(stub.url()).await.unwrap().status(), 503);

stub.set(Change::new().fault(Fault::Reset)).await?;
assert!(reqwest::get(stub.url()).await.is_err());
assert_eq!(stub.requests().await?, 2);
Ok(()) } // The process ends with its handle.
};}

fn stub_sdk_src_lib_rs_27() { let _ = || {
// src/bin/stub.rs
fn main() {
    stub_sdk::run_if_stub();
}
};}

fn stub_sdk_src_load_plan_rs_15() { let _ = || {
use stub_sdk::Load;

async fn example() -> Result<(), stub_sdk::Error> {
let load = Load { rate: "200".parse()?, duration: "5s".parse()?, ..Load::default() };
let report = load.start("http://127.0.0.1:8080")?.finish().await;
assert_eq!(report.failed, 0);
Ok(()) }
};}


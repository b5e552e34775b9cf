//! How stubs answer.

use std::io::ErrorKind;

use stub_sdk::{Change, Fault, Health, Stub};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{Lab, get, until};

#[tokio::test]
async fn replies_and_health_change_independently_at_run_time() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    let (id, url) = (&stub.info().id, &stub.info().url);
    let health = format!("{url}/health");
    assert_eq!(get(url).await.unwrap(), (200, "hello from stub-1\n".into()));

    lab.json("set stub-1 --status 418 --body teapot");
    assert_eq!(get(url).await.unwrap(), (418, "teapot".into()));
    assert_eq!(get(&health).await.unwrap().0, 200);

    let change = Change::normal().health(Health::Fail);
    assert_eq!(lab.stubs.set(id, change).await.unwrap().requests, 2);
    assert_eq!((get(url).await.unwrap().0, get(&health).await.unwrap().0), (200, 503));
}

#[tokio::test]
async fn a_delay_applies_to_requests_but_not_to_probes() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    lab.json("set stub-1 --delay 10m");
    let slow = tokio::spawn({
        let url = stub.info().url.clone();
        async move { get(&url).await }
    });
    until("the request arrives", || lab.json("list")["stubs"][0]["requests"] == 1).await;
    assert_eq!(get(&format!("{}/health", stub.info().url)).await.unwrap().0, 200);
    lab.stubs.kill(&stub.info().id).await.unwrap();
    assert!(slow.await.unwrap().is_err());
}

async fn send_get(stub: &Stub, path: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", stub.info().port)).await.unwrap();
    stream.write_all(format!("GET {path} HTTP/1.1\r\nhost: x\r\n\r\n").as_bytes()).await.unwrap();
    stream
}

#[tokio::test]
async fn reset_sends_rst_and_cut_sends_half_of_the_body() {
    let lab = Lab::new();
    let (stub, mut reply) = (lab.spawn().await, String::new());
    lab.json("set stub-1 --fault reset --body 12345678");
    let error = send_get(&stub, "/").await.read_to_string(&mut reply).await.unwrap_err();
    assert_eq!((error.kind(), reply.as_str()), (ErrorKind::ConnectionReset, ""));

    stub.set(Change::new().fault(Fault::Cut)).await.unwrap();
    send_get(&stub, "/").await.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains("content-length: 8\r\n") && reply.ends_with("\r\n\r\n1234"), "{reply}");
    assert_eq!(get(&format!("{}/health", stub.url())).await.unwrap().0, 200);
}

#[tokio::test]
async fn requests_and_probes_hang_independently() {
    for (change, hangs, answers) in
        [("--fault hang", "/", "/health"), ("--health hang", "/health", "/")]
    {
        let lab = Lab::new();
        let stub = lab.spawn().await;
        lab.json(&format!("set stub-1 {change}"));
        let mut waiting = send_get(&stub, hangs).await;
        let line = format!("hang GET {hangs}\n");
        until("it has the request", || {
            lab.stubctl("logs stub-1").stdout.ends_with(line.as_bytes())
        })
        .await;
        assert_eq!(get(&format!("{}{answers}", stub.url())).await.unwrap().0, 200);
        stub.end().await;
        assert_eq!(waiting.read(&mut [0]).await.unwrap_or(0), 0);
    }
}

#[tokio::test]
async fn a_change_shows_in_the_folder_and_in_the_log() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    let before = lab.stubs.last_change();
    lab.json("set stub-1 --errors 12.5% --jitter 1ms");
    assert_ne!(lab.stubs.last_change(), before);
    let lines = lab.stubs.last_lines(stub.id(), 1).await.unwrap();
    assert_eq!((lines.len(), lines[0].text.as_str()), (1, "set to jitter 1ms, errors 12.5%"));
}

//! SIGTERM and Ctrl-C.

use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::support::{
    Balancer,
    http1::{GET, OK, SocketExt, with_mock},
    wait_until,
};

async fn wait_for_listener_to_close(balancer: &Balancer) {
    let address = balancer.proxy.trim_start_matches("http://");
    wait_until("the listener closes", async || TcpStream::connect(address).await.is_err()).await;
}

#[tokio::test]
async fn requests_in_flight_finish_and_idle_clients_do_not_hold_up_the_exit() {
    for signal in [Signal::TERM, Signal::INT] {
        let (mut balancer, mock) = with_mock().await;
        let mut idle = balancer.connect().await;
        let (mut waiting, mut slow, _) = mock.receive(&balancer, GET).await;
        let (mut reading, mut streaming, _) = mock.receive(&balancer, GET).await;
        streaming.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
        reading.read_until("half").await;

        balancer.signal(signal);
        wait_for_listener_to_close(&balancer).await;
        assert_eq!(balancer.call("GET /readyz", "").await.0, 503);
        assert_eq!(idle.read_rest().await, "");

        slow.send(OK).await;
        let reply = waiting.read_rest().await;
        assert!(reply.contains("connection: close\r\n") && reply.ends_with("ok"), "{reply}");
        streaming.send("rest").await;
        assert_eq!(reading.read_rest().await, "rest");
        assert!(balancer.exit().await.success());
        assert!(!balancer.dir.path("steelyard.db-wal").exists(), "the database was closed");
    }
}

#[tokio::test]
async fn a_second_signal_does_not_wait() {
    let (mut balancer, mock) = with_mock().await;
    let (mut client, _server, _) = mock.receive(&balancer, GET).await;
    balancer.signal(Signal::INT);
    wait_for_listener_to_close(&balancer).await;
    balancer.signal(Signal::INT);
    assert_eq!(client.read_rest().await, "");
    assert!(balancer.exit().await.success());
    assert!(!balancer.dir.log().contains("cut off"), "it waited out the grace period");
}

#[tokio::test]
async fn its_stubs_are_gone_and_reaped_by_the_time_that_it_exits() {
    let mut balancer = Balancer::start().await;
    let stub = balancer.ok("POST /api/stubs", "").await;
    balancer.signal(Signal::TERM);
    assert!(balancer.exit().await.success());
    assert!(!std::fs::exists(format!("/proc/{}", stub["pid"])).unwrap());
}

//! SIGTERM and Ctrl-C.

use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::support::{
    Balancer,
    http1::{GET, OK, Wire, puppet_show},
    until,
};

async fn until_closed(balancer: &Balancer) {
    let address = balancer.proxy.trim_start_matches("http://");
    until("the listener closes", async || TcpStream::connect(address).await.is_err()).await;
}

#[tokio::test]
async fn requests_in_flight_finish_and_idle_clients_do_not_hold_up_the_exit() {
    for signal in [Signal::TERM, Signal::INT] {
        let (mut balancer, puppet) = puppet_show().await;
        let mut idle = balancer.connect().await;
        let (mut waiting, mut slow, _) = puppet.receive(&balancer, GET).await;
        let (mut reading, mut streaming, _) = puppet.receive(&balancer, GET).await;
        streaming.say("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
        reading.hear("half").await;

        balancer.signal(signal);
        until_closed(&balancer).await;
        assert_eq!(balancer.call("GET /readyz", "").await.0, 503);
        assert_eq!(idle.hear_rest().await, "");

        slow.say(OK).await;
        let reply = waiting.hear_rest().await;
        assert!(reply.contains("connection: close\r\n") && reply.ends_with("ok"), "{reply}");
        streaming.say("rest").await;
        assert_eq!(reading.hear_rest().await, "rest");
        assert!(balancer.exit().await.success());
        assert!(!balancer.home.path("steelyard.db-wal").exists(), "the database was closed");
    }
}

#[tokio::test]
async fn a_second_signal_does_not_wait() {
    let (mut balancer, puppet) = puppet_show().await;
    let (mut client, _server, _) = puppet.receive(&balancer, GET).await;
    balancer.signal(Signal::INT);
    until_closed(&balancer).await;
    balancer.signal(Signal::INT);
    assert_eq!(client.hear_rest().await, "");
    assert!(balancer.exit().await.success());
    assert!(!balancer.home.log().contains("cut off"), "it waited out the grace period");
}

#[tokio::test]
async fn its_stubs_are_gone_and_reaped_by_the_time_that_it_exits() {
    let mut balancer = Balancer::start().await;
    let stub = balancer.ok("POST /api/stubs", "").await;
    balancer.signal(Signal::TERM);
    assert!(balancer.exit().await.success());
    assert!(!std::fs::exists(format!("/proc/{}", stub["pid"])).unwrap());
}

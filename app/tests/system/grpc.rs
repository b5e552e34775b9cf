//! gRPC between a tonic client and tonic servers. The standard health service is the test
//! application.

use futures_util::stream;
use serde_json::json;
use tokio::net::TcpListener;
use tonic::{
    Code,
    transport::{Channel, Server},
};
use tonic_health::{
    ServingStatus,
    pb::{
        HealthCheckRequest, health_check_response::ServingStatus as ReportedStatus,
        health_client::HealthClient,
    },
    server::{HealthReporter, health_reporter},
};

use crate::support::{Balancer, with_timeout};

/// Starts and registers a server that reports `status` for the service `app`. The server passes the
/// balancer's probe over HTTP/2.
async fn start_server(balancer: &Balancer, status: ServingStatus) -> HealthReporter {
    let (reporter, service) = health_reporter();
    reporter.set_service_status("app", status).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap();
    let connections = stream::unfold(listener, async |listener| {
        Some((listener.accept().await.map(|(stream, _)| stream), listener))
    });
    tokio::spawn(Server::builder().add_service(service).serve_with_incoming(connections));
    balancer.register_healthy(json!({"url": url})).await;
    reporter
}

async fn client(balancer: &Balancer) -> HealthClient<Channel> {
    HealthClient::new(
        Channel::from_shared(balancer.proxy.clone()).unwrap().connect().await.unwrap(),
    )
}

fn check_request(service: &str) -> HealthCheckRequest {
    HealthCheckRequest { service: service.to_owned() }
}

#[tokio::test]
async fn calls_on_one_connection_are_balanced_one_by_one() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut client = client(&balancer).await;
    assert_eq!(
        with_timeout(client.check(check_request("app"))).await.unwrap_err().code(),
        Code::Unavailable
    );

    let _servers = (
        start_server(&balancer, ServingStatus::Serving).await,
        start_server(&balancer, ServingStatus::NotServing).await,
    );
    let mut answers = Vec::new();
    for _ in 0..6 {
        answers.push(
            with_timeout(client.check(check_request("app"))).await.unwrap().into_inner().status(),
        );
    }
    assert_eq!(answers, [ReportedStatus::Serving, ReportedStatus::NotServing].repeat(3));
}

#[tokio::test]
async fn a_failed_call_without_a_body_brings_its_status() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let _server = start_server(&balancer, ServingStatus::Serving).await;
    let failure =
        with_timeout(client(&balancer).await.check(check_request("nothing"))).await.unwrap_err();
    assert_eq!((failure.code(), failure.message()), (Code::NotFound, "service not registered"));
}

#[tokio::test]
async fn a_stream_brings_each_message_at_once_and_then_its_trailers() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut server = start_server(&balancer, ServingStatus::Serving).await;
    let mut messages = with_timeout(client(&balancer).await.watch(check_request("app")))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        with_timeout(messages.message()).await.unwrap().unwrap().status(),
        ReportedStatus::Serving
    );
    server.set_service_status("app", ServingStatus::NotServing).await;
    assert_eq!(
        with_timeout(messages.message()).await.unwrap().unwrap().status(),
        ReportedStatus::NotServing
    );

    server.clear_service_status("app").await;
    assert_eq!(with_timeout(messages.message()).await.unwrap(), None);
    assert_eq!(messages.trailers().await.unwrap().unwrap().get("grpc-status").unwrap(), "0");
}

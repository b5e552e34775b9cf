//! A tonic client and tonic servers, with the standard health service as their application.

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
        HealthCheckRequest, health_check_response::ServingStatus as Answer,
        health_client::HealthClient,
    },
    server::{HealthReporter, health_reporter},
};

use crate::support::{Balancer, soon};

/// Passes the balancer's probe over HTTP/2, and says `status` of the service `app`.
async fn join(balancer: &Balancer, status: ServingStatus) -> HealthReporter {
    let (reporter, service) = health_reporter();
    reporter.set_service_status("app", status).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap();
    let connections = stream::unfold(listener, async |listener| {
        Some((listener.accept().await.map(|(stream, _)| stream), listener))
    });
    tokio::spawn(Server::builder().add_service(service).serve_with_incoming(connections));
    balancer.admit(json!({"url": url})).await;
    reporter
}

async fn client(balancer: &Balancer) -> HealthClient<Channel> {
    HealthClient::new(
        Channel::from_shared(balancer.proxy.clone()).unwrap().connect().await.unwrap(),
    )
}

fn about(service: &str) -> HealthCheckRequest {
    HealthCheckRequest { service: service.to_owned() }
}

#[tokio::test]
async fn calls_on_one_connection_are_balanced_one_by_one() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut client = client(&balancer).await;
    assert_eq!(soon(client.check(about("app"))).await.unwrap_err().code(), Code::Unavailable);

    let _servers = (
        join(&balancer, ServingStatus::Serving).await,
        join(&balancer, ServingStatus::NotServing).await,
    );
    let mut answers = Vec::new();
    for _ in 0..6 {
        answers.push(soon(client.check(about("app"))).await.unwrap().into_inner().status());
    }
    assert_eq!(answers, [Answer::Serving, Answer::NotServing].repeat(3));
}

#[tokio::test]
async fn a_failed_call_without_a_body_brings_its_status() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let _server = join(&balancer, ServingStatus::Serving).await;
    let failure = soon(client(&balancer).await.check(about("nothing"))).await.unwrap_err();
    assert_eq!((failure.code(), failure.message()), (Code::NotFound, "service not registered"));
}

#[tokio::test]
async fn a_stream_brings_each_message_at_once_and_then_its_trailers() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut server = join(&balancer, ServingStatus::Serving).await;
    let mut messages =
        soon(client(&balancer).await.watch(about("app"))).await.unwrap().into_inner();
    assert_eq!(soon(messages.message()).await.unwrap().unwrap().status(), Answer::Serving);
    server.set_service_status("app", ServingStatus::NotServing).await;
    assert_eq!(soon(messages.message()).await.unwrap().unwrap().status(), Answer::NotServing);

    server.clear_service_status("app").await;
    assert_eq!(soon(messages.message()).await.unwrap(), None);
    assert_eq!(messages.trailers().await.unwrap().unwrap().get("grpc-status").unwrap(), "0");
}

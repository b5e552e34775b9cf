//! The reqwest middleware, against real servers.

#![cfg(test)]

use std::sync::Arc;

use lb_core::{
    balance::{Pool, Pools, Server},
    middleware::Balance,
    model::StrategyName,
};
use reqwest::Url;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpSocket},
};

/// Answers with its name, the request's target and its body.
async fn server(name: &'static str, base: &str) -> Server<Url> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}{base}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                assert_ne!(stream.read_line(&mut head).await.unwrap(), 0);
            }
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
            stream.read_exact(&mut body).await.unwrap();
            let (target, body) =
                (head.split(' ').nth(1).unwrap(), String::from_utf8(body).unwrap());
            let reply =
                format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{name} {target}{body}");
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    Server::new(name, url.parse().unwrap())
}

/// The pool is called `localhost`, so even a request that missed it would stay on this machine.
fn client(strategy: StrategyName, servers: Vec<Server<Url>>) -> (ClientWithMiddleware, Pool<Url>) {
    let pools = Arc::new(Pools::default());
    pools.set("localhost", Pool::builder(strategy, servers));
    let plain = reqwest::Client::builder().no_proxy().timeout(std::time::Duration::from_secs(30));
    let client = ClientBuilder::new(plain.build().unwrap()).with(Balance::new(pools.clone()));
    (client.build(), pools.get("localhost").unwrap())
}

async fn get(client: &ClientWithMiddleware, url: &str) -> String {
    client.get(url).send().await.unwrap().text().await.unwrap()
}

#[tokio::test]
async fn requests_for_a_pool_are_balanced_and_others_pass() {
    let (a, b, other) = tokio::join!(server("a", ""), server("b", "/base/"), server("other", ""));
    let (client, pool) = client(StrategyName::RoundRobin, vec![a, b]);
    assert_eq!(get(&client, "http://localhost/x%2Fy?q=1").await, "a /x%2Fy?q=1");
    assert_eq!(get(&client, "http://localhost/x").await, "b /base/x");
    assert_eq!(get(&client, other.value().as_str()).await, "other /");

    let reply = client.get("http://localhost/").send().await.unwrap();
    assert_eq!(pool.in_flight("a"), Some(1));
    drop(reply);
    assert_eq!(pool.in_flight("a"), Some(0));
}

#[tokio::test]
async fn a_refused_post_goes_to_another_server_and_an_empty_pool_is_named() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", closed.local_addr().unwrap()).parse().unwrap();
    let servers = vec![Server::new("dead", url), server("live", "").await];
    let (client, pool) = client(StrategyName::RoundRobin, servers);
    let post = || client.post("http://localhost/").body("order").send();
    assert_eq!(post().await.unwrap().text().await.unwrap(), "live /order");

    pool.set_up("live", false);
    assert!(post().await.unwrap_err().is_connect());
    pool.set_up("dead", false);
    assert!(post().await.unwrap_err().to_string().contains("pool localhost has no usable server"));
}

#[tokio::test]
async fn a_hash_strategy_takes_its_key_from_the_request() {
    let servers = vec![server("a", "").await, server("b", "").await];
    let (client, pool) = client(StrategyName::UriHash, servers);
    for target in (0..20).map(|n| format!("/item?id={n}")) {
        let owner = pool.query().key(&target).pick().unwrap();
        let reply = get(&client, &format!("http://localhost{target}")).await;
        assert_eq!(reply, format!("{} {target}", owner.name()));
    }
}

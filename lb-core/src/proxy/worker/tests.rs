//! What a worker allocates. It runs on the test's own thread, where that can be counted.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener as Listener, TcpStream as Client},
    thread,
};

use allocation_counter::{AllocationInfo, measure};
use tokio::{runtime::LocalRuntime, sync::oneshot};

use super::*;
use crate::{config::Config, registry::Registry, store::Store};

const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\nserver: a\r\ncontent-type: text/plain\r\n\
    connection: keep-alive\r\ncontent-length: 2\r\n\r\nok";

/// Serves the one connection that the worker needs for requests that come one at a time.
fn start_server() -> SocketAddr {
    let listener = Listener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (stream, _) = listener.accept().unwrap();
        for line in BufReader::new(&stream).lines().map_while(Result::ok) {
            if line.is_empty() {
                (&stream).write_all(REPLY).unwrap();
            }
        }
    });
    address
}

fn start_worker() -> (LocalRuntime, SocketAddr) {
    let yaml = format!("pools: {{default: {{health: off, servers: ['{}']}}}}", start_server());
    let config = Config::parse(yaml.as_bytes()).unwrap();
    let start = async { Registry::start(Store::in_memory().await.unwrap(), &config).await };
    // Its tasks stay behind on a runtime of their own.
    let control = LocalRuntime::new().unwrap();
    let snapshots = control.block_on(start).unwrap().snapshots();
    std::mem::forget(control);

    let shared = Shared {
        snapshots,
        counters: Arc::default(),
        tail: Arc::default(),
        admission: Admission::new(None, 1),
        trusted_proxies: config.trusted_proxies,
    };
    let runtime = LocalRuntime::new().unwrap();
    let listener = Listener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn_local(async {
        Worker::new(shared).serve(Door::new(listener).unwrap(), Default::default()).await
    });
    (runtime, address)
}

/// Runs the worker for as long as `clients` takes on another thread.
fn serve<T: Send>(runtime: &LocalRuntime, clients: impl FnOnce() -> T + Send) -> T {
    let (is_running, ended) = oneshot::channel::<()>();
    thread::scope(|scope| {
        let clients = scope.spawn(|| (clients(), drop(is_running)).0);
        runtime.block_on(ended).unwrap_err();
        clients.join().unwrap()
    })
}

fn ask(client: &mut Client) {
    client.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    client.write_all(b"GET /a?b HTTP/1.1\r\nhost: a\r\naccept: */*\r\n\r\n").unwrap();
    let (mut reply, mut part) = (Vec::new(), [0; 1024]);
    while !reply.ends_with(b"\r\n\r\nok") {
        let read = client.read(&mut part).unwrap();
        assert!(read > 0, "{}", reply.escape_ascii());
        reply.extend(&part[..read]);
    }
}

fn after_one_request(address: SocketAddr) -> Client {
    let mut client = Client::connect(address).unwrap();
    ask(&mut client);
    client
}

#[test]
fn a_request_on_a_kept_connection_takes_few_allocations() {
    let (runtime, address) = start_worker();
    let mut client = serve(&runtime, || after_one_request(address));
    let AllocationInfo { count_total, .. } =
        measure(|| serve(&runtime, || (0..2000).for_each(|_| ask(&mut client))));
    // Rounding down leaves out the few requests that are sampled.
    assert_eq!(count_total / 2000, 3);
}

#[test]
fn an_idle_client_holds_under_two_kib() {
    let (runtime, address) = start_worker();
    serve(&runtime, || drop(after_one_request(address)));
    let mut clients = Vec::new();
    let AllocationInfo { bytes_current, .. } = measure(|| {
        clients = serve(&runtime, || (0..200).map(|_| after_one_request(address)).collect());
        runtime.block_on(async {
            tokio::time::pause();
            sleep(Duration::from_secs(5)).await;
            tokio::time::resume();
        });
    });
    assert!((1..2048).contains(&(bytes_current / 200)), "{bytes_current} bytes for 200");
    serve(&runtime, || clients.iter_mut().for_each(ask));
}

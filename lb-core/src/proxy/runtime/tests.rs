//! Checks what a worker allocates, how it accepts, and that it is restarted if it dies.

use std::{
    cell::Cell,
    future::poll_fn,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream as Client},
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed, mpsc::sync_channel},
    task::Poll,
    thread,
    time::Duration,
};

use allocation_counter::{AllocationInfo, measure};
use tokio::{
    runtime::LocalRuntime,
    sync::{Notify, oneshot, watch},
    time::sleep,
};

use super::{
    listener::Listener,
    shared::Shared,
    worker_loop::run,
    worker_pool::{WorkerArgs, WorkerConfig, WorkerPool},
};
use crate::{config::Config, registry::Registry, store::Store};

const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\nserver: a\r\ncontent-type: text/plain\r\n\
    connection: keep-alive\r\ncontent-length: 2\r\n\r\nok";

fn start_server() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let serve = |stream: Client| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        lines.filter(String::is_empty).try_for_each(|_| (&stream).write_all(REPLY))
    };
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| drop(thread::spawn(move || serve(stream))));
    });
    address
}

fn setup() -> (Arc<Shared>, Listener, SocketAddr) {
    let yaml = format!("pools: {{default: {{health: off, servers: ['{}']}}}}", start_server());
    let config = Config::parse(yaml.as_bytes()).unwrap();
    let start = async { Registry::start(Store::in_memory().await.unwrap(), &config).await };
    // The registry's tasks need a runtime that outlives this function.
    let control = LocalRuntime::new().unwrap();
    let shared = Shared::new(&config, &control.block_on(start).unwrap(), sync_channel(0).0);
    std::mem::forget(control);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (shared, Listener::http(listener).unwrap(), address)
}

/// Runs a worker on the current runtime. It never returns.
async fn run_worker(shared: Arc<Shared>, listener: Listener) {
    let config =
        WorkerConfig { workers: 1, listeners: vec![listener.into()], ..WorkerConfig::default() };
    let (_pool, config) = watch::channel(config);
    run(WorkerArgs {
        number: 0,
        config,
        accept_loops: Vec::new(),
        counters: Arc::default(),
        shared,
    })
    .await;
}

/// Starts a worker on the test's own thread, where its allocations can be counted.
fn start_worker() -> (LocalRuntime, SocketAddr) {
    let (runtime, (shared, listener, address)) = (LocalRuntime::new().unwrap(), setup());
    runtime.spawn_local(run_worker(shared, listener));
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

fn send_request(client: &mut Client) {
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
    send_request(&mut client);
    client
}

/// Runs the worker on a paused clock.
fn skip_seconds(runtime: &LocalRuntime, seconds: u64) {
    runtime.block_on(async {
        tokio::time::pause();
        sleep(Duration::from_secs(seconds)).await;
        tokio::time::resume();
    });
}

#[test]
fn bytes_that_are_no_request_do_not_keep_an_idle_connection_open() {
    const SETTINGS: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    const PING: &[u8] = b"\0\0\x08\x06\0\0\0\0\0pingping";
    const WINDOW_UPDATE: &[u8] = b"\0\0\x04\x08\0\0\0\0\0\0\0\0\x01";
    for filler in [b"\r\n", PING, WINDOW_UPDATE] {
        let (runtime, address) = start_worker();
        let mut client = serve(&runtime, || {
            if filler == b"\r\n" {
                return after_one_request(address);
            }
            let mut client = Client::connect(address).unwrap();
            client.write_all(SETTINGS).unwrap();
            client.read_exact(&mut [0]).unwrap();
            client
        });
        client.set_nodelay(true).unwrap();
        client.set_nonblocking(true).unwrap();
        let closed_after = (1..200).find(|_| {
            let _ = client.write_all(filler);
            skip_seconds(&runtime, 1);
            let read = client.read_to_end(&mut Vec::new());
            !read.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
        });
        // The timeout is 75 s. The real time that this test takes counts towards it too.
        assert!(matches!(closed_after, Some(45..=80)), "{closed_after:?} s for {filler:?}");
    }
}

#[test]
fn a_request_on_a_reused_connection_takes_few_allocations() {
    let (runtime, address) = start_worker();
    let mut client = serve(&runtime, || after_one_request(address));
    let AllocationInfo { count_total, .. } =
        measure(|| serve(&runtime, || (0..2000).for_each(|_| send_request(&mut client))));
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
        skip_seconds(&runtime, 5);
    });
    assert!((1..2048).contains(&(bytes_current / 200)), "{bytes_current} bytes for 200");
    serve(&runtime, || clients.iter_mut().for_each(send_request));
}

#[test]
fn a_worker_that_dies_is_counted_and_starts_again_after_longer_and_longer_pauses() {
    static CRASH: Notify = Notify::const_new();
    let (shared, listener, address) = setup();
    let workers = WorkerPool::new(listener, shared, |args| {
        Box::pin(async {
            tokio::select! {
                () = run(args) => {}
                () = CRASH.notified() => panic!("a fault in the worker itself"),
            }
        })
    });
    workers.resize(1).unwrap();
    let mut client = after_one_request(address);
    for (deaths, pause) in [(1, 50), (2, 100), (3, 200)] {
        let crashed_at = std::time::Instant::now();
        CRASH.notify_one();
        assert_eq!(client.read(&mut [0]).unwrap(), 0, "its connections are closed");
        // A client that connects meanwhile waits in the backlog.
        client = after_one_request(address);
        assert!(crashed_at.elapsed() >= Duration::from_millis(pause));
        assert_eq!(workers.restarts.load(Relaxed), deaths);
    }
    let open = workers.shared.connection_limit.open();
    assert_eq!((open, workers.counters()[0].responses.totals().count()), (1, 4));
}

#[test]
fn accepting_does_not_wait_behind_every_ready_task() {
    const BUSY_TASKS: u32 = 2000;
    const CLIENTS: u32 = 40;
    let (runtime, (shared, listener, address)) = (LocalRuntime::new().unwrap(), setup());
    // A worker that has more than its share of the connections yields after each accept.
    shared.connection_limit.set_workers(2);
    let _clients = Vec::from_iter((0..CLIENTS).map(|_| Client::connect(address).unwrap()));
    let polls = Rc::new(Cell::new(0));
    let rounds = || polls.get() / BUSY_TASKS;
    runtime.block_on(async {
        // Spawned from inside the runtime, the tasks are all in its run queue from the start.
        for _ in 0..BUSY_TASKS {
            let polls = polls.clone();
            tokio::task::spawn_local(poll_fn(move |context| {
                polls.update(|polls| polls + 1);
                context.waker().wake_by_ref();
                Poll::<()>::Pending
            }));
        }
        let wait = async {
            while shared.connection_limit.open() < CLIENTS && rounds() < CLIENTS / 4 {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = run_worker(shared.clone(), listener) => {}
            () = wait => {}
        }
    });
    assert_eq!(shared.connection_limit.open(), CLIENTS, "after {} rounds of all tasks", rounds());
}

#[test]
fn a_stop_right_after_the_start_still_serves_the_backlog() {
    let (shared, listener, address) = setup();
    let mut client = Client::connect(address).unwrap();
    // The worker begins only after the stop, so it finds the client in the backlog.
    let workers = WorkerPool::new(listener, shared, |mut args| {
        Box::pin(async {
            args.config.wait_for(|config| config.idle_grace.is_some()).await.unwrap();
            run(args).await;
        })
    });
    workers.resize(1).unwrap();
    let stop = thread::spawn(move || {
        LocalRuntime::new().unwrap().block_on(workers.stop(Duration::from_secs(30)))
    });
    send_request(&mut client);
    drop(client);
    stop.join().unwrap();
}

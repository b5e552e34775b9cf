use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    runtime::LocalRuntime,
    time::timeout,
};

use super::*;

/// Runs `test` with a wire and its peer.
fn on_wire(test: impl AsyncFnOnce(Wire, TcpStream)) {
    LocalRuntime::new().unwrap().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (far, _) = listener.accept().await.unwrap();
        let outbox = Rc::<Outbox>::default();
        spawn_local(outbox.clone().deliver());
        let wire = Wire::new(near, &outbox);
        timeout(Duration::from_secs(30), test(wire, far)).await.unwrap();
    });
}

/// Makes small writes until the kernel has had no room for one. Returns what was written.
async fn clog(wire: &mut Wire) -> Vec<u8> {
    let mut written = Vec::new();
    while wire.is_clear() {
        let part = [(written.len() % 251) as u8; 3000];
        wire.write_all(&part).await.unwrap();
        wire.0.outbox.send_all();
        written.extend(part);
    }
    written
}

async fn read_all(mut peer: TcpStream) -> Vec<u8> {
    let mut read = Vec::new();
    peer.read_to_end(&mut read).await.unwrap();
    read
}

#[test]
fn a_small_write_is_sent_even_if_its_wire_is_dropped_at_once() {
    on_wire(async |mut wire, peer| {
        wire.write_all(b"last words").await.unwrap();
        drop(wire);
        assert_eq!(read_all(peer).await, b"last words");
    });
}

#[test]
fn writes_of_any_size_keep_their_order_behind_a_full_socket() {
    on_wire(async |mut wire, peer| {
        let mut written = clog(&mut wire).await;
        let write = async {
            for (byte, size) in (0..200).zip([1, SMALL, SMALL + 1, 700, 100_000].iter().cycle()) {
                let part = vec![byte; *size];
                wire.write_all(&part).await.unwrap();
                written.extend(part);
            }
            wire.shutdown().await.unwrap();
        };
        let ((), read) = tokio::join!(write, read_all(peer));
        assert!(read == written, "{} bytes were read of {}", read.len(), written.len());
    });
}

#[test]
fn a_peer_that_never_reads_does_not_keep_the_socket_open() {
    on_wire(async |mut wire, _peer| {
        clog(&mut wire).await;
        let socket = Rc::downgrade(&wire.0);
        tokio::task::yield_now().await;
        drop(wire);
        assert!(socket.upgrade().is_none());
    });
}

#[test]
fn a_send_that_failed_in_the_outbox_fails_the_next_write() {
    on_wire(async |mut wire, peer| {
        peer.set_zero_linger().unwrap();
        drop(peer);
        wire.read_u8().await.unwrap_err();
        wire.write_all(b"unheard").await.unwrap();
        wire.0.outbox.send_all();
        assert!(!wire.is_clear());
        wire.write_all(b"more").await.unwrap_err();
    });
}

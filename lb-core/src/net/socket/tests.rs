use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    runtime::LocalRuntime,
    time::timeout,
};

use super::*;

/// Runs `test` with a socket and its peer.
fn with_socket(test: impl AsyncFnOnce(Socket, TcpStream)) {
    LocalRuntime::new().unwrap().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (far, _) = listener.accept().await.unwrap();
        let write_batch = Rc::<WriteBatch>::default();
        spawn_local(write_batch.clone().run());
        let socket = Socket::new(near, &write_batch);
        timeout(Duration::from_secs(30), test(socket, far)).await.unwrap();
    });
}

/// Makes small writes until the kernel has had no room for one. Returns what was written.
async fn fill_send_buffer(socket: &mut Socket) -> Vec<u8> {
    let mut written = Vec::new();
    while socket.is_flushed() {
        let part = [(written.len() % 251) as u8; 3000];
        socket.write_all(&part).await.unwrap();
        socket.0.write_batch.send_all();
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
fn a_small_write_is_sent_even_if_its_socket_is_dropped_at_once() {
    with_socket(async |mut socket, peer| {
        socket.write_all(b"last words").await.unwrap();
        drop(socket);
        assert_eq!(read_all(peer).await, b"last words");
    });
}

#[test]
fn writes_of_any_size_keep_their_order_behind_a_full_socket() {
    with_socket(async |mut socket, peer| {
        let mut written = fill_send_buffer(&mut socket).await;
        let write = async {
            for (byte, size) in (0..200)
                .zip([1, MAX_BATCHED_BYTES, MAX_BATCHED_BYTES + 1, 700, 100_000].iter().cycle())
            {
                let part = vec![byte; *size];
                socket.write_all(&part).await.unwrap();
                written.extend(part);
            }
            socket.shutdown().await.unwrap();
        };
        let ((), read) = tokio::join!(write, read_all(peer));
        assert!(read == written, "{} bytes were read of {}", read.len(), written.len());
    });
}

#[test]
fn a_peer_that_never_reads_does_not_keep_the_socket_open() {
    with_socket(async |mut socket, _peer| {
        fill_send_buffer(&mut socket).await;
        let weak = Rc::downgrade(&socket.0);
        tokio::task::yield_now().await;
        drop(socket);
        assert!(weak.upgrade().is_none());
    });
}

#[test]
fn a_send_that_failed_in_the_batch_fails_the_next_write() {
    with_socket(async |mut socket, peer| {
        peer.set_zero_linger().unwrap();
        drop(peer);
        socket.read_u8().await.unwrap_err();
        socket.write_all(b"unheard").await.unwrap();
        socket.0.write_batch.send_all();
        assert!(!socket.is_flushed());
        socket.write_all(b"more").await.unwrap_err();
    });
}

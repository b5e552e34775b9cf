//! A node that starts before its database is ready.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpStream, UnixDatagram},
};

use super::*;
use crate::support::{Port, with_timeout};

/// Returns the error with which a node exits, without having waited.
pub async fn refusal(url: &str, variables: &str) -> String {
    let dir = TestDir::new();
    let mut command = dir.command(&format!("serve --database {url}"));
    let output =
        with_timeout(libpq::in_home(&mut command, &dir, variables).output()).await.unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && !printed.contains("waiting for"), "{printed}");
    printed
}

async fn wait_for_notification(systemd: &UnixDatagram, text: &str) {
    let mut message = [0; 1024];
    with_timeout(async {
        loop {
            let length = systemd.recv(&mut message).await.unwrap();
            if String::from_utf8_lossy(&message[..length]).starts_with(text) {
                return;
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_node_waits_for_a_database_that_is_down_and_then_booting() {
    let (mut database, dir, port) = (Postgres::start().await, TestDir::new(), Port::reusable());
    database.control("stop").await;
    let systemd = UnixDatagram::bind(dir.path("notify")).unwrap();
    let mut command =
        dir.command(&format!("serve --database {} --listen {}", database.url, port.address()));
    let booting = async {
        wait_for_notification(&systemd, "EXTEND_TIMEOUT_USEC=").await;
        dir.wait_for_text("log", "connection refused").await;
        assert!(
            TcpStream::connect(port.address()).await.is_err(),
            "a client would be kept waiting"
        );
        database.control("boot").await;
        dir.wait_for_text("log", "the database system is").await;
        wait_for_notification(&systemd, "STATUS=waiting for PostgreSQL").await;
        database.control("finish-boot").await;
        wait_for_notification(&systemd, "READY=1").await;
    };
    let (one, ()) =
        tokio::join!(dir.start(command.env("NOTIFY_SOCKET", dir.path("notify"))), booting);
    assert_eq!(one.try_to_add("a").await, 201);
    assert!(!dir.log().contains(database.password()));
}

#[tokio::test]
async fn sigterm_ends_the_wait_even_in_the_middle_of_an_attempt() {
    let (dir, port) = (TestDir::new(), Port::reserve());
    let silent = port.listen();
    let url = format!("postgres://lb@{}/lb?connect_timeout=600", port.address());
    let mut command = dir.command(&format!("serve --database {url}"));
    let process = command.stderr(Stdio::piped()).spawn().unwrap();
    let _attempt = with_timeout(silent.accept()).await.unwrap();
    kill_process(Pid::from_raw(process.id().unwrap().cast_signed()).unwrap(), Signal::TERM)
        .unwrap();
    let output = with_timeout(process.wait_with_output()).await.unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && printed.contains("stopped while waiting"), "{printed}");
}

#[tokio::test]
async fn a_node_does_not_wait_for_what_waiting_cannot_cure() {
    let (database, port) = (Postgres::start().await, Port::reserve());
    let (url, other) = (&database.url, port.listen());
    for (url, variables, expected) in [
        (url.replace(database.password(), "wrong"), "", "check the user and the password"),
        (format!("{url}2"), "", "create it first"),
        (format!("{url}?sslrootcert=system"), "", "its certificate is self-signed"),
        (format!("{url}?sslmode=verify-ca&sslrootcert=gone.pem"), "", "gone.pem cannot be read"),
        (format!("{url}?options=-c%20typo%3D1"), "", "unrecognized configuration parameter"),
        (url.clone(), "PGSSLMODE=verify_full", "PGSSLMODE has a value that is not supported"),
    ] {
        let printed = refusal(&url, variables).await;
        assert!(printed.contains(expected), "{url}: {printed}");
    }

    let web_server = async {
        let (mut socket, _) = other.accept().await.unwrap();
        socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        socket
    };
    let url = format!("postgres://lb@{}/lb", port.address());
    let (printed, _socket) = tokio::join!(refusal(&url, ""), web_server);
    assert!(printed.contains("it speaks another protocol"), "{printed}");
}

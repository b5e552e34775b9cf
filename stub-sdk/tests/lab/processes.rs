//! Starting, listing and stopping stubs.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
    process::Stdio,
};

use rustix::process::Signal;
use stub_sdk::{Change, Error, MAX_STUBS, Stub, Stubs};

use crate::support::{Lab, get, is_reaped, signal, until};

#[tokio::test]
async fn a_dropped_handle_leaves_no_process_and_no_socket() {
    let lab = Lab::new();
    let pid = lab.spawn().await.info().pid;
    until("the stub is reaped", || is_reaped(pid)).await;
    assert_eq!(lab.sockets(), 0);
}

#[tokio::test]
async fn a_crashed_stubs_socket_is_cleaned_up_and_its_id_is_free() {
    let lab = Lab::new();
    for clean_by_listing in [true, false] {
        let stub = lab.spawn().await;
        assert_eq!(stub.info().id.as_str(), "stub-1");
        signal(&stub, Signal::KILL);
        until("the stub is reaped", || is_reaped(stub.info().pid)).await;
        assert_eq!(lab.sockets(), 1);
        if clean_by_listing {
            assert_eq!((lab.stubs.list().await.unwrap(), lab.sockets()), (vec![], 0));
        }
    }
    assert_eq!(lab.spawn().await.info().id.as_str(), "stub-1");
}

#[tokio::test]
async fn a_frozen_stub_can_still_be_killed() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    signal(&stub, Signal::STOP);
    assert_eq!(lab.json("kill --all")["killed"][0], "stub-1");
    until("the stub is reaped", || is_reaped(stub.info().pid)).await;
    assert_eq!(lab.sockets(), 0);
}

#[tokio::test]
async fn stubctls_stubs_outlive_it_and_the_sdk_sees_them() {
    let lab = Lab::new();
    lab.json("spawn -n 2 --id web --no-register");
    let stubs = lab.stubs.list().await.unwrap();
    assert_eq!(get(&stubs[1].url).await.unwrap().1, "hello from web-2\n");

    let error = lab.error_output("kill nobody web-2");
    assert!(error.contains("there is no stub nobody"), "{error}");
    assert!(get(&stubs[1].url).await.is_err());
    assert_eq!(lab.stubs.ids().await.unwrap(), [stubs[0].id.clone()]);
}

#[tokio::test]
async fn stubs_spawned_at_once_get_distinct_ids_up_to_the_limit() {
    let lab = Lab::new();
    let spawns = (0..=MAX_STUBS).map(|_| lab.builder().spawn());
    let spawned = futures_util::future::join_all(spawns).await;
    let errors: Vec<_> = spawned.iter().filter_map(|stub| stub.as_ref().err()).collect();
    assert_eq!(errors, [&Error::TooMany]);
    let ids = lab.stubs.ids().await.unwrap().into_iter().map(|id| id.to_string());
    assert!(ids.eq((1..=MAX_STUBS).map(|n| format!("stub-{n}"))));
}

#[tokio::test]
async fn logs_show_past_requests_and_follow_new_ones_until_the_stub_ends() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    get(&format!("{}/first", stub.info().url)).await.unwrap();
    assert!(lab.stubctl("logs stub-1").stdout.ends_with(b" 200 GET /first\n"));

    let mut follower = lab.command("logs stub-1 -f").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.ends_with("/first")));
    get(&format!("{}/second", stub.info().url)).await.unwrap();
    assert!(lines.next().unwrap().ends_with("200 GET /second"));
    drop(stub);
    assert!(follower.wait().unwrap().success());
}

#[tokio::test]
async fn each_error_names_its_fix_and_leaves_no_stub() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    let port = stub.info().port;
    // Bound but not listening, so it refuses connections and no one else can take it.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for (line, hint) in [
        ("spawn --no-register --id stub-1".to_owned(), "choose another"),
        (format!("spawn --no-register --port {port}"), "address in use"),
        ("spawn --no-register --id ../up".to_owned(), "letters, digits"),
        (format!("spawn --admin {}", closed.local_addr().unwrap()), "--no-register"),
        (format!("spawn --admin {port}"), "not Steelyard's admin API"),
        ("set stub-1 --delay 200".to_owned(), "needs a unit"),
        ("set stub-1 --status 99".to_owned(), "200 to 599"),
    ] {
        let error = lab.error_output(&line);
        assert!(error.contains(hint), "{line}: {error}");
    }
    assert_eq!(lab.sockets(), 1);
}

#[tokio::test]
async fn a_non_stub_executable_and_a_shared_folder_are_rejected() {
    let lab = Lab::new();
    let error = lab.builder().executable("true").spawn().await.unwrap_err();
    assert!(matches!(error, Error::Start { .. }), "{error}");

    fs::set_permissions(lab.folder(), fs::Permissions::from_mode(0o777)).unwrap();
    assert!(matches!(Stubs::in_folder(lab.folder()), Err(Error::Folder { .. })));
}

#[tokio::test]
async fn the_builder_finds_an_executable_and_reports_bad_values() {
    let lab = Lab::new();
    let stub =
        Stub::builder().among(&lab.stubs).behave(Change::new().body("hi")).spawn().await.unwrap();
    assert_eq!(get(stub.url()).await.unwrap(), (200, "hi".into()));
    assert!(matches!(stub.set(Change::new().status(99).body("")).await, Err(Error::Invalid(_))));
    let bad = lab.builder().behave(Change::new().errors(f64::NAN)).spawn().await;
    assert!(matches!(bad, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn a_dead_stubs_handle_does_not_control_a_new_stub_with_the_same_id() {
    let lab = Lab::new();
    let dead = lab.spawn().await;
    lab.stubs.kill(dead.id()).await.unwrap();
    until("it has ended", || dead.has_ended()).await;
    let successor = lab.spawn().await;
    assert_eq!(successor.id(), dead.id());
    assert!(matches!(dead.crash().await, Err(Error::NoSuchStub(_))));
    assert_eq!(successor.requests().await, Ok(0));
}

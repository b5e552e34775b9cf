use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::config::Config;

fn routes(yaml: &str) -> Vec<Route> {
    Config::parse(format!("routes: [{yaml}]").as_bytes()).unwrap().routes
}

/// `request` is a method, a path, and any headers as `name:value`.
fn matches(conditions: &str, request: &str) -> bool {
    let mut words = request.split(' ');
    let (method, path) = (words.next().unwrap().parse().unwrap(), words.next().unwrap());
    let fields = words.map(|word| word.split_once(':').unwrap());
    let headers = fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    let mut headers: HeaderMap = headers.collect();
    let upgrade = headers.remove(UPGRADE);
    let request = RouteRequest {
        method: &method,
        path,
        headers: &headers,
        upgrade: upgrade.as_ref(),
        client: [10, 1, 2, 3].into(),
    };
    Route::first_match(&routes(&format!("{{{conditions}, pool: p}}")), &request).is_some()
}

#[test]
fn each_condition_matches_only_what_it_should() {
    for (conditions, taken, left) in [
        ("host: api.test", "GET / host:API.test.:8080", "GET / host:xapi.test"),
        ("host: '*.a.test'", "GET / host:x.y.A.test", "GET / host:a.test"),
        ("host: '*.a.test'", "GET / host:x.a.test:1", "GET / host:x.aa.test"),
        ("host: [a.test, '::1']", "GET / host:[::1]:80", "GET /"),
        ("path: /v1/", "GET /v1", "GET /v10"),
        ("path: /café", "GET /caf%C3%A9/x", "GET /Caf%C3%A9"),
        (r"regex: '^/u/\d+$'", "GET /u/%31", "GET /u/1/x"),
        (r"regex: '^/a/.*\.php$'", "GET /a/%0A%FF.php;x", "GET /a/x.php/../y"),
        ("method: 'get, head'", "HEAD /", "POST /"),
        ("headers: {X-A: 1}", "GET / x-a:2 x-a:1", "GET / x-a:11"),
        ("headers: {a: '*', b: {regex: ^v2}}", "GET / a: b:v2.1", "GET / b:v2"),
        ("headers: {upgrade: websocket}", "GET / upgrade:WebSocket", "GET /"),
        ("client: [192.0.2.1, 10.0.0.0/8], method: PUT", "PUT /", "GET /"),
    ] {
        assert!(matches(conditions, taken), "{conditions} leaves {taken}");
        assert!(!matches(conditions, left), "{conditions} takes {left}");
    }
    assert!(!matches("client: 10.1.3.0/24", "GET /"));
    assert!(matches("path: /, host: '*'", "OPTIONS *"));
}

#[test]
fn every_spelling_of_a_path_matches_the_same_rule() {
    for path in [
        "/public/../admin",
        "/public/%2e%2E/admin/",
        "/public/.%2e%2fadmin",
        "/public/..;x/admin",
        r"/public\..\admin",
        "/public%5c..%5Cadmin",
        "//admin",
        "/./admin;v=1/x",
        "/../../%61dmin",
    ] {
        assert!(matches("path: /admin", &format!("GET {path}")), "{path}");
        assert!(!matches("path: /public", &format!("GET {path}")), "{path}");
    }
    assert!(matches("path: /public", "GET /public/.../%252e%252e/..x/%"));
}

fn stripped(prefix: &str, path: &str) -> String {
    String::from_utf8(prefix.parse::<PathPrefix>().unwrap().strip(path)).unwrap()
}

#[test]
fn stripping_leaves_the_rest_as_it_was_sent_but_for_dot_segments() {
    for (path, rest) in [
        ("/v1/a", "/"),
        ("/v1/a/", "/"),
        ("/v1/a/b%2F//c%2520;p/", "/b%2F//c%2520;p/"),
        ("//%761/a//other.test", "/other.test"),
        ("/v1/a/../a/b%20c/./", "/b%20c/"),
        ("/x/../v1/a/b/..", "/"),
    ] {
        assert_eq!(stripped("/v1/a", path), rest);
    }
}

proptest! {
    #![proptest_config(lb_input::fuzz::config(256))]

    #[test]
    fn a_stripped_path_never_escapes_its_base(
        parts in vec(select(&["/", "/", "v1", "a", ".", "..", "%2e", "%2F", "\\", ";", "%"][..]), 0..14),
    ) {
        let (path, prefix) = (format!("/v1/{}", parts.concat()), "/v1".parse::<PathPrefix>().unwrap());
        let whole = path::normalised(&path);
        prop_assume!(prefix.matches(&whole));
        let elsewhere = format!("/base{}", stripped("/v1", &path));
        let (seen, expected) = (path::normalised(&elsewhere), &whole[3..]);
        prop_assert_eq!(seen.strip_prefix(b"/base"), Some(if expected.is_empty() { b"/" } else { expected }));
    }
}

#[test]
fn a_route_that_cannot_work_is_refused_with_the_fix() {
    for (route, advice) in [
        ("{path: /a}", "add a `pool`"),
        ("{pool: a, split: {b: 1}}", "keep one"),
        ("{split: {a: 0}}", "weight above 0"),
        ("{pool: a, strip_prefix: true}", "add one"),
        ("{pool: a, path: /a/../b}", "like /v1"),
        ("{pool: a, host: 'a.*.test'}", "*.example.com"),
        ("{pool: a, host: []}", "leave the key out"),
        ("{pool: a, regex: '(a'}", "unclosed group"),
        ("{pool: a, regex: '(a{999}){999}'}", "too large"),
        ("{pool: a, method: 'GET POST'}", "[GET, HEAD]"),
        ("{pool: a, request_headers: {set: {content-length: 0}}}", "leave it out"),
        ("{pool: a, request_headers: {remove: host}}", "leave it out"),
        ("{pool: a, response_headers: {set: {x: \"a\\r\\nb: c\"}}}", "on one line"),
        ("{id: x, pool: a}, {id: x, pool: b}", "id x"),
    ] {
        let error = Config::parse(format!("routes: [{route}]").as_bytes()).unwrap_err().to_string();
        assert!(error.contains(advice) && error.contains("routes"), "{error}");
    }
}

#[test]
fn every_key_survives_being_stored() {
    let table = RouteTable::from_file(&routes(
        r"{id: all, host: [a.test, '*.b.test'], path: /é, regex: '\d', method: get, client: ['::1'],
           headers: {a: '*', b: é, c: {regex: x}}, split: {a: 0.5, b: 0}, strip_prefix: yes,
           request_headers: {set: {x: 1.10}}, response_headers: {remove: [y, z]}, timeouts: {idle: 1s}},
          {path: /, pool: a}",
    ));
    assert_eq!(serde_json::from_value::<RouteTable>(serde_json::json!(table)).unwrap(), table);
}

#[test]
fn when_the_file_changes_only_edits_to_the_routes_that_changed_are_lost() {
    let to = |pools: &str| routes(&pools.replace(' ', "}, ").replace('>', "{pool: "));
    let id = |text: &str| text.parse::<RouteId>().unwrap();
    let route = |pool: &str| Box::new(to(&format!(">{pool} ")).remove(0));
    let mut table = RouteTable::from_file(&to(">a >b >c "));
    for change in [
        RouteChange::Put(id("file-1"), route("edited")),
        RouteChange::Remove(id("file-2")),
        RouteChange::Add { route: route("early"), before: Some(id("file-3")) },
        RouteChange::Add { route: route("late"), before: None },
    ] {
        table = table.changed(change).unwrap().0;
    }
    for (file, expected) in [
        (">a >b >c ", "edited early c late"),
        (">new >a >b >c >last ", "new edited early c last late"),
        (">a2 >b2 >c ", "early a2 b2 c late"),
        ("", "early late"),
    ] {
        let table = table.rebased(&to(file));
        let pools = table.routes().iter().flat_map(Route::pools).map(|(pool, _)| pool.as_str());
        assert_eq!(pools.collect::<Vec<_>>().join(" "), expected);
        assert_eq!(RouteTable::check(table.routes()), Ok(()));
    }
}

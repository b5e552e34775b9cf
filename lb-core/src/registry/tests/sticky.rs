//! Sticky cookies.

use std::time::UNIX_EPOCH;

use http::{HeaderMap, header::COOKIE};

use super::*;

fn sticky(settings: &str) -> Harness {
    Harness::configured(&format!("pools: {{default: {{sticky: {settings}}}}}"))
        .and_healthy(&["a", "b"])
}

#[derive(Default)]
struct Browser {
    cookies: HeaderMap,
    /// The last `Set-Cookie` value, with its attributes.
    set_cookie: String,
}

impl Browser {
    /// The server that answers, in upper case if its reply sets the cookie.
    fn visit(&mut self, harness: &Harness) -> String {
        let clock = || UNIX_EPOCH + Duration::from_millis(harness.now.wall.unix_millis());
        let pin = harness.pool().affinity(&self.cookies, clock);
        let request = harness
            .pool()
            .pick(PickRequest { pin, ..PickRequest::default() }, harness.now.instant)
            .unwrap();
        let id = request.backend().id().to_string();
        let Some(cookie) =
            harness.pool().affinity_cookie(request.backend(), pin, harness.now.instant, clock)
        else {
            return id;
        };
        self.set_cookie = cookie.to_str().unwrap().to_owned();
        let pair = self.set_cookie.split(';').next().unwrap();
        self.cookies.insert(COOKIE, format!("theme=dark; {pair}; x=").parse().unwrap());
        id.to_uppercase()
    }

    fn visits(&mut self, harness: &Harness, count: usize) -> String {
        (0..count).map(|_| self.visit(harness)).collect()
    }
}

#[test]
fn a_cookie_holds_over_any_strategy_until_its_server_is_gone() {
    for &strategy in StrategyName::BUILT_IN {
        let (mut harness, mut browser) = (sticky("on"), Browser::default());
        harness.edit_pool(json!({"strategy": strategy})).unwrap();
        let home = browser.visit(&harness).to_lowercase();
        assert_eq!(browser.visits(&harness, 9), home.repeat(9));
        harness.run([Command::Remove(id(&home))]);
        assert_eq!(browser.visits(&harness, 3), if home == "a" { "Bbb" } else { "Aaa" });
    }
}

#[test]
fn a_client_moves_for_good_when_its_server_is_out_but_not_when_it_is_only_full() {
    let (mut harness, mut browser) = (sticky("on"), Browser::default());
    harness.run([edit("a", json!({"max_connections": 1}))]);
    assert_eq!(browser.visit(&harness), "A");
    let held = [harness.pick(), harness.pick()];
    assert_eq!(browser.visits(&harness, 2), "bb");
    drop(held);
    assert_eq!(browser.visits(&harness, 2), "aa");
    harness.probe("a", HealthStatus::Unhealthy);
    assert_eq!(browser.visit(&harness), "B");
    harness.probe("a", HealthStatus::Healthy);
    assert_eq!(browser.visits(&harness, 2), "bb");
    harness.run([edit("b", json!({"backup": true}))]);
    assert_eq!(browser.visits(&harness, 2), "Aa");
    harness.run([edit("a", json!({"weight": 0}))]);
    assert_eq!(browser.visits(&harness, 2), "Bb");
}

#[test]
fn a_cookie_in_use_is_renewed_and_an_idle_one_expires() {
    let (mut harness, mut browser) = (sticky("{ttl: 1h}"), Browser::default());
    let mut visit_after = |minutes: u32| {
        harness.wait(HOUR / 60 * minutes);
        browser.visit(&harness)
    };
    assert_eq!([0, 29, 30, 59, 60].map(&mut visit_after).concat(), "AaAAB");
}

#[test]
fn the_cookie_has_the_attributes_that_were_asked_for() {
    for (settings, name, attributes) in [
        ("on", "steelyard", "Path=/; HttpOnly; SameSite=Lax"),
        (
            "{name: __Host-s, ttl: 90m, secure: true, http_only: false, same_site: None}",
            "__Host-s",
            "Path=/; Max-Age=5400; Secure; SameSite=None",
        ),
    ] {
        let mut browser = Browser::default();
        browser.visit(&sticky(settings));
        let (pair, set_cookie) = browser.set_cookie.split_once("; ").unwrap();
        assert_eq!((pair.split_once('=').unwrap().0, set_cookie), (name, attributes));
    }
}

//! Sticky cookies.

use std::time::UNIX_EPOCH;

use http::{HeaderMap, header::COOKIE};

use super::*;

fn sticky(settings: &str) -> Bench {
    Bench::configured(&format!("pools: {{default: {{sticky: {settings}}}}}"))
        .and_healthy(&["a", "b"])
}

#[derive(Default)]
struct Browser {
    cookies: HeaderMap,
    /// The last `Set-Cookie`, whole.
    told: String,
}

impl Browser {
    /// The server that answers, in upper case if its reply sets the cookie.
    fn visit(&mut self, bench: &Bench) -> String {
        let clock = || UNIX_EPOCH + Duration::from_millis(bench.now.wall.unix_millis());
        let pin = bench.pool().affinity(&self.cookies, clock);
        let request = bench
            .pool()
            .pick(PickRequest { pin, ..PickRequest::default() }, bench.now.instant)
            .unwrap();
        let id = request.backend().id().to_string();
        let Some(cookie) =
            bench.pool().affinity_cookie(request.backend(), pin, bench.now.instant, clock)
        else {
            return id;
        };
        self.told = cookie.to_str().unwrap().to_owned();
        let pair = self.told.split(';').next().unwrap();
        self.cookies.insert(COOKIE, format!("theme=dark; {pair}; x=").parse().unwrap());
        id.to_uppercase()
    }

    fn visits(&mut self, bench: &Bench, count: usize) -> String {
        (0..count).map(|_| self.visit(bench)).collect()
    }
}

#[test]
fn a_cookie_holds_over_any_strategy_until_its_server_is_gone() {
    for strategy in StrategyName::ALL {
        let (mut bench, mut browser) = (sticky("on"), Browser::default());
        bench.edit_pool(json!({"strategy": strategy})).unwrap();
        let home = browser.visit(&bench).to_lowercase();
        assert_eq!(browser.visits(&bench, 9), home.repeat(9));
        bench.run([Command::Remove(id(&home))]);
        assert_eq!(browser.visits(&bench, 3), if home == "a" { "Bbb" } else { "Aaa" });
    }
}

#[test]
fn a_client_moves_for_good_when_its_server_is_out_but_not_when_it_is_only_full() {
    let (mut bench, mut browser) = (sticky("on"), Browser::default());
    bench.run([edit("a", json!({"max_connections": 1}))]);
    assert_eq!(browser.visit(&bench), "A");
    let held = [bench.pick(), bench.pick()];
    assert_eq!(browser.visits(&bench, 2), "bb");
    drop(held);
    assert_eq!(browser.visits(&bench, 2), "aa");
    bench.probe("a", Condition::Unhealthy);
    assert_eq!(browser.visit(&bench), "B");
    bench.probe("a", Condition::Healthy);
    assert_eq!(browser.visits(&bench, 2), "bb");
    bench.run([edit("b", json!({"backup": true}))]);
    assert_eq!(browser.visits(&bench, 2), "Aa");
    bench.run([edit("a", json!({"weight": 0}))]);
    assert_eq!(browser.visits(&bench, 2), "Bb");
}

#[test]
fn a_cookie_in_use_is_renewed_and_an_idle_one_expires() {
    let (mut bench, mut browser) = (sticky("{ttl: 1h}"), Browser::default());
    let mut visit_after = |minutes: u32| {
        bench.wait(HOUR / 60 * minutes);
        browser.visit(&bench)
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
        let (pair, told) = browser.told.split_once("; ").unwrap();
        assert_eq!((pair.split_once('=').unwrap().0, told), (name, attributes));
    }
}

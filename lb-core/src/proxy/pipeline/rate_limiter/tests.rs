use proptest::prelude::*;

use super::*;
use crate::config::{Config, RateLimits};

struct Fixture(RateLimiter, RateLimits);

impl Fixture {
    fn new(yaml: &str) -> Self {
        let config = Config::parse(format!("rate_limit: {yaml}").as_bytes()).unwrap();
        Self(RateLimiter::default(), config.rate_limit)
    }

    /// The milliseconds to wait, or 0 if it passes.
    fn wait(&self, millis: u64, address: &str, key: &str) -> u128 {
        let headers = HeaderMap::from_iter([("k".parse().unwrap(), key.parse().unwrap())]);
        let caller = Caller { address: address.parse().unwrap(), headers: &headers };
        let now = self.0.epoch + Duration::from_millis(millis);
        let result = self.0.admit(self.1.iter().map(|limit| (None, limit)), &caller, now);
        result.err().map_or(0, |wait| wait.as_millis())
    }

    fn waits<const N: usize>(&self, times: [u64; N]) -> [u128; N] {
        times.map(|millis| self.wait(millis, "10.0.0.1", ""))
    }
}

#[test]
fn a_bucket_lets_a_burst_through_and_then_its_rate() {
    let fixture = Fixture::new("{rate: 2/s, burst: 3}");
    assert_eq!(fixture.waits([0, 0, 0, 0, 499, 500, 500]), [0, 0, 0, 500, 1, 0, 500]);
    assert_eq!(fixture.waits([60_000; 4]), [0, 0, 0, 500], "it fills no further than its burst");
}

#[test]
fn a_window_slides_rather_than_restarts_each_minute() {
    let fixture = Fixture::new("{window: 3/min}");
    let times = [10_000, 59_000, 59_000, 61_000, 70_000, 70_000];
    assert_eq!(fixture.waits(times), [0, 0, 0, 9000, 0, 49_000]);
}

#[test]
fn a_refused_request_costs_nothing_and_gets_the_longest_wait() {
    let fixture = Fixture::new("[{per: route, window: 3/h}, {window: 2/min}, {rate: 1/s}]");
    assert_eq!(fixture.waits([0, 1, 2, 3, 1000, 1001]), [0, 999, 998, 997, 0, 58_999]);
    assert_eq!(["::1", "10.0.0.2"].map(|other| fixture.wait(2000, other, "")), [0, 3_598_000]);
}

#[test]
fn callers_are_told_apart_by_header_or_else_by_address_or_its_64() {
    let fixture = Fixture::new("{header: k, window: 1/min}");
    for (address, key, passes) in [
        ("10.0.0.1", "a", true),
        ("10.0.0.2", "a", false),
        ("10.0.0.1", "b", true),
        ("10.0.0.1", "", true),
        ("::ffff:10.0.0.1", "", false),
        ("2001:db8::1", "", true),
        ("2001:db8::ffff:2", "", false),
        ("2001:db8:0:1::1", "", true),
    ] {
        assert_eq!(fixture.wait(0, address, key) == 0, passes, "{address} {key}");
    }
}

#[test]
fn a_flood_of_keys_stays_bounded_and_frees_no_one_who_keeps_asking() {
    let fixture = Fixture::new("{header: k, window: 1/h}");
    assert_eq!(["", "greedy"].map(|key| fixture.wait(0, "10.0.0.1", key)), [0, 0]);
    for made_up in 0..150_000 {
        fixture.wait(0, "10.0.0.9", &made_up.to_string());
        assert!(made_up % 10_000 > 0 || fixture.wait(0, "10.0.0.1", "greedy") > 0);
    }
    let held: usize = fixture.0.by_header.0.iter().map(|shard| shard.lock().unwrap().len()).sum();
    assert_eq!(held, 65_536);
    assert!(fixture.wait(0, "10.0.0.1", "") > 0, "an address was pushed out");
}

#[test]
fn an_address_that_is_refused_adds_no_keys() {
    let fixture = Fixture::new("[{header: k, window: 1/h}, {window: 5/h}]");
    (0..100).for_each(|made_up| _ = fixture.wait(0, "10.0.0.9", &made_up.to_string()));
    assert_eq!(
        fixture.0.by_header.0.iter().map(|shard| shard.lock().unwrap().len()).sum::<usize>(),
        5
    );
}

proptest! {
    #![proptest_config(lb_input::fuzz::config(256))]

    #[test]
    fn a_window_never_passes_more_than_its_limit_nor_refuses_well_within_it(
        most in 1_usize..200,
        gaps in prop::collection::vec(prop_oneof![9 => 0_u64..40, 1 => 0_u64..600], 1..800),
    ) {
        let (fixture, mut now, mut passed) = (Fixture::new(&format!("{{window: {most}/6400ms}}")), 0, vec![]);
        for gap in gaps {
            now += gap;
            let within = |length| passed.iter().filter(|&&at| at + length > now).count();
            if fixture.waits([now]) == [0] {
                prop_assert!(within(6400) < most);
                passed.push(now);
            } else {
                let slack = if most > 64 { 100 } else { 0 };
                prop_assert!(within(6400 + slack) >= most);
            }
        }
    }
}

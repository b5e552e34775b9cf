//! A server whose address another server claims.

use super::*;

const POOLS: &str = "pools: {shop: , blog: }";
const MINUTE: Duration = Duration::from_secs(60);

impl Harness {
    /// Registers `server` at one fixed address, in a pool of the same name.
    fn join(&mut self, server: &str) {
        self.run([register(json!({"id": server, "pool": server, "url": "localhost:3000"}))]);
        self.wait(Duration::from_millis(10));
    }

    fn pass(&mut self, server: &str) {
        self.state.entries[&id(server)].backend.evidence.record_pass(self.now.instant);
        self.probe(server, HealthStatus::Healthy);
        self.wait(Duration::from_millis(10));
    }

    fn fail(&mut self, server: &str, status: HealthStatus) {
        self.state.entries[&id(server)].backend.evidence.record_failure();
        self.probe(server, status);
    }

    fn has_lost_address(&self, server: &str) -> bool {
        self.state.entries[&id(server)].eviction().is_some_and(|it| it.is_address_taken())
    }
}

fn with_shop() -> Harness {
    let mut harness = Harness::configured(POOLS);
    harness.join("shop");
    harness.pass("shop");
    harness
}

#[test]
fn a_server_that_has_failed_at_all_is_evicted_in_the_claimants_own_commit() {
    let statuses = [HealthStatus::Healthy, HealthStatus::Unhealthy, HealthStatus::Evicted];
    for failures in 1..=statuses.len() {
        let mut harness = with_shop();
        statuses[..failures].iter().for_each(|&status| harness.fail("shop", status));
        harness.run([]);
        let batch =
            harness.stage([register(json!({"id": "blog", "url": "https://127.0.0.1:3000"}))]);
        assert!(
            matches!(&batch.writes[0], Write::SetEviction(server, Some(_)) if *server == id("shop"))
        );
        batch.apply(&mut harness.state, harness.now);
        assert!(harness.has_lost_address("shop") && harness.probe_target("shop").is_none());
    }
}

#[test]
fn a_death_that_is_noticed_only_after_the_claim_counts_too() {
    let mut harness = with_shop();
    harness.join("blog");
    assert_eq!(harness.state_of("shop"), Some(Healthy));
    harness.fail("shop", HealthStatus::Healthy);
    assert!(harness.has_lost_address("shop"));
}

#[test]
fn one_server_in_two_pools_may_restart_and_register_in_only_one() {
    let mut harness = with_shop();
    harness.join("blog");
    ["shop", "blog"].into_iter().for_each(|server| harness.pass(server));
    harness.wait(MINUTE);
    ["shop", "blog"].into_iter().for_each(|server| harness.fail(server, HealthStatus::Unhealthy));
    harness.join("blog");
    harness.fail("shop", HealthStatus::Unhealthy);
    harness.pass("shop");
    assert_eq!(harness.state_of("shop"), Some(Healthy));
}

#[test]
fn a_server_that_is_not_up_yet_may_join_two_pools_at_about_the_same_time() {
    for (gap, is_lost) in [(Duration::from_secs(5), false), (MINUTE, true)] {
        let mut harness = Harness::configured(POOLS);
        harness.join("shop");
        harness.fail("shop", HealthStatus::Pending);
        harness.wait(gap);
        harness.join("blog");
        assert_eq!(harness.has_lost_address("shop"), is_lost);
    }
}

#[test]
fn a_udp_server_or_another_port_claims_nothing() {
    let mut harness = with_shop();
    harness.fail("shop", HealthStatus::Unhealthy);
    harness
        .run(["udp://localhost:3000", "localhost:3001"].map(|url| register(json!({"url": url}))));
    assert_eq!(harness.state_of("shop"), Some(Unhealthy));
}

#[test]
fn a_registration_during_the_claims_commit_waits_for_it_and_then_brings_the_server_back() {
    let mut harness = with_shop();
    harness.fail("shop", HealthStatus::Unhealthy);
    let claim = harness.stage([register(json!({"id": "blog", "url": "localhost:3000"}))]);
    let again = registration(json!({"id": "shop", "pool": "shop", "url": "localhost:3000"}));
    assert!(harness.state.register_in_memory(&again, harness.now).is_none());
    claim.apply(&mut harness.state, harness.now);
    harness.join("shop");
    assert_eq!([harness.state_of("shop"), harness.state_of("blog")], [Some(Pending); 2]);
}

//! Edits to pools.

use super::*;
use crate::config::to_fields;

const FILE: &str =
    "pools: {default: {strategy: rr, health: {path: /up, interval: 9s}, breaker: off}}";

fn effective(harness: &Harness) -> Value {
    to_fields(&harness.state.pools.get(&PoolName::default()).unwrap().settings).into()
}

fn put(name: &str) -> Command {
    Command::Pool(name.parse().unwrap(), PoolChange::Put(Fields::new()))
}

fn remove(name: &str) -> Command {
    Command::Pool(name.parse().unwrap(), PoolChange::Remove)
}

#[test]
fn a_patch_merges_sections_replaces_scalars_and_is_reverted_by_null() {
    let mut harness = Harness::configured(FILE);
    let from_file = effective(&harness);
    for (patch, key, expected) in [
        (json!({"health": {"interval": "1s"}}), "health", json!({"path": "/up", "interval": "1s"})),
        (json!({"health": "tcp"}), "health", json!({"type": "tcp"})),
        (json!({"health": {"timeout": "3s"}}), "health", json!({"type": "tcp", "timeout": "3s"})),
        (json!({"breaker": {"trials": "2"}}), "breaker", json!({"trials": 2})),
        (json!({"sticky": {}}), "sticky", json!({})),
        (json!({"strategy": "leastconn"}), "strategy", json!("least-connections")),
    ] {
        harness.edit_pool(patch).unwrap();
        assert_eq!(effective(&harness)[key], expected);
    }
    let back =
        json!({"health": null, "breaker": {"trials": null}, "sticky": null, "strategy": null});
    harness.edit_pool(back).unwrap();
    assert_eq!(effective(&harness), from_file);
}

#[test]
fn a_bad_patch_names_its_field_and_changes_nothing() {
    let mut harness = Harness::configured(FILE);
    let before = effective(&harness);
    for (patch, advice) in [
        (json!({"max_share": 0.5, "stratgy": null}), "did you mean `strategy`?"),
        (json!({"health": {"intervl": null}}), "did you mean `interval`?"),
        (json!({"health": {"type": "tcp"}}), "health: a tcp probe sends no request"),
        (json!({"sticky": {"same_site": "none"}}), "sticky: browsers drop"),
        (json!({"max_share": 30}), "max_share: \"30\" is not a fraction"),
        (json!({"servers": ["a"]}), "POST /register"),
    ] {
        let error = harness.edit_pool(patch).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
    assert_eq!(effective(&harness), before);
}

#[test]
fn each_edit_holds_until_the_files_value_for_its_own_key_changes() {
    let file = |yaml: &str| {
        BalancerConfig::parse(yaml.as_bytes()).unwrap().pool_settings(&PoolName::default()).unwrap()
    };
    let patch = json!({"strategy": "p2c", "health": {"interval": "1s", "method": "HEAD"}});
    let edits = PoolEdits::default().with_patch(&file(FILE), from_value(patch).unwrap()).unwrap();
    for (from, to, left) in [
        ("/up", "/ready", "health.interval health.method strategy"),
        ("9s", "8s", "health.method strategy"),
        ("strategy: rr,", "", "health.interval health.method"),
    ] {
        assert_eq!(edits.retained_by(&file(&FILE.replace(from, to))).paths().join(" "), left);
    }
    let (settings, skipped) = edits.apply_to(&file(&FILE.replace("path", "body_contains")));
    assert_eq!((settings.strategy, settings.health.method), (Some(StrategyName::P2c), None));
    assert_eq!(skipped[0].field, "health", "HEAD has no body to match");
}

#[test]
fn new_health_settings_reach_the_servers_without_taking_them_out() {
    let mut harness = Harness::with_healthy(&["a"]);
    harness.edit_pool(json!({"health": "tcp"})).unwrap();
    assert_eq!(
        (harness.server("a").check, harness.picks(1)),
        ("TCP connect every 2s".into(), "a".into())
    );
    assert_eq!(harness.probe_target("a").unwrap().policy.load().kind, crate::model::ProbeKind::Tcp);
}

#[test]
fn changes_in_one_batch_see_each_other() {
    let mut harness = Harness::new();
    let patch =
        |body| Command::Pool("x".parse().unwrap(), PoolChange::Patch(from_value(body).unwrap()));
    let responses = harness.run([
        put("x"),
        patch(json!({"strategy": "p2c"})),
        patch(json!({"max_share": 0.5})),
        put("y"),
        remove("y"),
        register(json!({"url": "a", "pool": "x"})),
        remove("x"),
        remove("default"),
    ]);
    let errors = responses.into_iter().filter_map(Result::err).collect::<Vec<_>>();
    assert!(matches!(errors[..], [RegistryError::PoolInUse(_), RegistryError::PoolDeclared(_)]));
    let pools: Vec<_> =
        harness.state.pools.all().map(|pool| pool.record.edits.paths().join(" ")).collect();
    assert_eq!(pools, ["", "max_share strategy"]);
}

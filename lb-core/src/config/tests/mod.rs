mod fuzz;
mod manual;

use std::net::Ipv4Addr;

use super::*;
use crate::model::{HealthPolicy, ProbeKind};

const CLEAN: &str = "\
listen: 0.0.0.0:8080
admin: {listen: 127.0.0.1:8900}
pools:
  default:
    strategy: smooth-weighted-round-robin
    servers:
      - {url: \"http://127.0.0.1:3001\", weight: 5}
    health:
      interval: 2s
      timeout: 1s
      healthy_after: 2
      unhealthy_after: 2
      backoff: {initial: 1s, max: 30s}
      evict_after: 6
routes:
  - {host: api.example.com, path: /v1, pool: default}
";

fn parse(text: &str) -> Config {
    Config::parse(text.as_bytes()).unwrap()
}

fn parse_error(text: &str) -> String {
    let message = Config::parse(text.as_bytes()).unwrap_err().to_string();
    assert!(!message.contains('\n'), "{message}");
    message
}

#[test]
fn the_documented_health_settings_are_the_defaults() {
    let pool = &parse(CLEAN).pools[&PoolName::default()];
    assert_eq!(HealthPolicy::resolve(&Default::default(), &pool.health), HealthPolicy::default());
    assert_eq!(pool.servers[0].spec.weight, 5.into());
}

#[test]
fn the_way_an_editor_saved_the_file_makes_no_difference() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let saved: [Vec<u8>; 5] = [
        CLEAN.replace('\n', "\r\n").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for bytes in saved {
        assert_eq!(Config::parse(&bytes), Ok(parse(CLEAN)));
    }
}

#[test]
fn empty_files_and_sections_give_the_defaults() {
    for text in ["", "# later\n", "---\n", "admin:\npools:\nroutes:\n"] {
        assert_eq!(parse(text), Config::default(), "{text:?}");
    }
    let sparse = parse("pools:\n  a:\n  b:\n    servers:\n    health:\n");
    assert_eq!(Vec::from_iter(sparse.pools.into_values()), vec![PoolConfig::default(); 2]);
}

#[test]
fn anchors_and_short_forms_expand() {
    let config = parse(
        "listen: 81\nadmin: localhost:82\npools:
  a: {health: &quick {interval: 1s}, servers: [web:80]}
  b:
    health: {<<: *quick, path: /up}
    servers: [{url: web:80, id: 7, health: off, labels: {version: 1.10}}]",
    );
    assert_eq!(config.listen.unwrap().or_ip(Ipv4Addr::UNSPECIFIED).to_string(), "0.0.0.0:81");
    assert_eq!(
        config.admin.listen.unwrap().or_ip(Ipv4Addr::UNSPECIFIED).to_string(),
        "127.0.0.1:82"
    );
    let pool = &config.pools[&"b".parse().unwrap()];
    assert_eq!(pool.health.interval, "1s".parse().ok());
    let server = &pool.servers[0];
    assert_eq!((server.spec.pool.as_str(), server.spec.health.kind), ("b", Some(ProbeKind::Off)));
    assert_eq!(server.spec.labels.get("version"), Some("1.10"));
}

#[test]
fn a_misspelt_key_is_shown_with_its_line_and_the_nearest_key() {
    assert_eq!(
        parse_error(&CLEAN.replace("interval", "intervall")),
        r#"line 9: pools.default.health: unknown key "intervall"; did you mean `interval`?"#
    );
    assert_eq!(
        parse_error(&CLEAN.replace("listen: 0", "lisen: 0")),
        r#"line 1: unknown key "lisen"; did you mean `listen`?"#
    );
}

#[test]
fn a_bad_value_is_shown_with_its_line_key_and_fix() {
    for (right, wrong, location, advice) in [
        ("interval: 2s", "interval: 10", "line 9: pools.default.health.interval:", "needs a unit"),
        ("weight: 5", "weight: -5", "line 7: pools.default.servers[0].weight:", "not a weight"),
        ("http://127", "ftp://127", "line 7: pools.default.servers[0].url:", "http://"),
        ("0.0.0.0:8080", "0.0.0.0:80800", "line 1: listen:", "127.0.0.1:8080"),
        ("path: /v1", "path: /v1/*", "line 16: routes[0].path:", "covers all below"),
    ] {
        let message = parse_error(&CLEAN.replace(right, wrong));
        assert!(message.starts_with(location) && message.contains(advice), "{message}");
    }
}

#[test]
fn weights_under_a_strategy_that_ignores_them_get_a_warning() {
    let warnings = |strategy, weight| {
        let servers = format!("[a, {{url: b, weight: {weight}}}]");
        parse(&format!("pools: {{default: {{strategy: {strategy}, servers: {servers}}}}}"))
            .warnings()
            .count()
    };
    assert_eq!([warnings("leastconn", 3), warnings("leastconn", 0), warnings("wlc", 3)], [1, 0, 0]);
}

#[test]
fn a_server_listed_twice_is_refused() {
    let twice = parse_error("pools: {a: {servers: [web:80, 'http://WEB/']}}");
    assert!(
        twice.starts_with("line 1: pools.a.servers[1]: http://web:80 is listed twice"),
        "{twice}"
    );
    let same_id = "pools: {a: {servers: [{url: x, id: s}]}, b: {servers: [{url: y, id: s}]}}";
    assert!(parse_error(same_id).contains("id s is used twice"));
}

#[test]
fn forwarding_settings_take_short_forms_and_refuse_what_makes_no_sense() {
    let config = parse(
        "pools: {a: {protocol: H2C, retry: off, breaker: false, queue: {size: 5}, slow_start: 1m}}",
    );
    let settings = PoolSettings::from(config.pools[&"a".parse().unwrap()].clone());
    let forwarding = settings.forwarding(&PoolName::default());
    assert_eq!((forwarding.protocol, forwarding.retry.attempts), (Protocol::Http2, 1));
    assert_eq!((forwarding.breaker.failures, forwarding.queue.size), (None, 5));
    assert!(config.warnings().eq(["pool a gets no traffic, since no route leads to it"]));

    for (text, advice) in [
        ("pools: {a: {retry: {statuses: [404]}}}", "only a 5xx"),
        ("pools:\n\ta:", "YAML needs spaces"),
        ("```yaml\nstubs: off", "remove the ```"),
        ("listen: *:8080", "in quotes"),
        ("listen: [::]:8080", "in quotes"),
        ("pools: {a: {retry: 1}}", "or a section such as"),
        ("pools: {a: {timeouts: {response: 30}}}", "needs a unit"),
        ("pools: {a: {timeouts: {conect: 1s}}}", "did you mean `connect`?"),
        ("pools: {a: {servers: web:80}}", "one `- item` a line"),
        ("trusted_proxies: [10.0.0.0/33]", "like 10.0.0.0/8"),
        ("pools: {a: {sticky: {name: __Host-a}}}", "`secure: true`"),
        ("pools: {a: {servers: [{url: a, quota: 1000}]}}", "like 1000/1d"),
        ("pools: {a: {when_exhausted: wait}}", "fail (answer 503)"),
    ] {
        assert!(parse_error(text).contains(advice), "{}", parse_error(text));
    }
}

#[test]
fn the_released_config_type_refuses_a_key_that_it_would_lose() {
    let (text, name) = ("pools: {default: {via: false}}", &PoolName::default());
    let error = parse_error(text);
    assert!(error.starts_with("pools.default.via:") && error.contains("BalancerConfig"), "{error}");
    let settings = BalancerConfig::parse(text.as_bytes()).unwrap().pool_settings(name).unwrap();
    assert!(!settings.forwarding(name).adds_via);
}

#[test]
fn a_file_that_is_too_large_too_deep_or_repeated_without_end_is_refused() {
    let expecting = |json: &str| format!("pools: {{a: {{health: {{json: {{{json}}}}}}}}}");
    let billion_laughs = |first: &str| {
        let level = |n| format!("l{n}: &l{n} [{}]", vec![format!("*l{}", n - 1); 10].join(", "));
        format!("l0: &l0 {first}, {}", Vec::from_iter((1..30).map(level)).join(", "))
    };
    let deep_block = String::from_iter((0..2000).map(|depth| format!("{:depth$}a:\n", "")));
    for text in [
        expecting(&billion_laughs("ha")),
        expecting(&billion_laughs(&"ha".repeat(500_000))),
        expecting(&format!("a: {}", "[".repeat(1_000_000))),
        format!("pools:\n a:\n  health:\n   json:\n    {}", deep_block.replace('\n', "\n    ")),
    ] {
        let error = parse_error(&text);
        assert!(error.contains("nested or repeated too much"), "{error}");
    }
    assert!(parse_error(&expecting("a: &a [*a]")).contains("ecursive"));
    let stored_too_deep = expecting(&format!("a: {}{}", "[".repeat(20), "]".repeat(20)));
    assert!(parse_error(&stored_too_deep).contains("keep to 16 levels"));
    let endless = Config::load("/dev/zero".as_ref()).unwrap_err().to_string();
    assert!(endless.contains("is over 4 MiB"), "{endless}");
}

#[test]
fn max_servers_fit_in_a_file_and_may_share_an_anchor() {
    let server = |n| format!("  - {{<<: *usual, url: 'a:{n}', labels: {{zone: z, rack: r}}}}\n");
    let servers = String::from_iter((2..=MAX_SERVERS).map(server));
    let text = format!("pools:\n a:\n  servers:\n  - &usual {{url: 'a:1', weight: 2}}\n{servers}");
    assert_eq!(parse(&text).servers().count(), MAX_SERVERS);
}

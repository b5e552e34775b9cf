//! Compares `/metrics` with the page that a release served.

use std::{collections::BTreeSet, fs};

use super::releases;
use crate::support::{Backend, Postgres, TestDir, tls::SITE_TLS};

/// The labels that have a fixed set of values, which a query may name.
const ENUMERATED_LABELS: [&str; 3] = ["code", "le", "state"];

/// What queries rely on: the type of each metric, and the name and labels of each series.
fn signatures(page: &str) -> BTreeSet<String> {
    let signature = |line: &str| {
        if line.starts_with('#') {
            return line.strip_prefix("# TYPE ").map(String::from);
        }
        let (series, _value) = line.rsplit_once(' ')?;
        let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
        let labels = labels.split(',').filter_map(|label| {
            let (key, _) = label.split_once('=')?;
            Some(if ENUMERATED_LABELS.contains(&key) { label } else { key })
        });
        Some(format!("{name}{{{}}}", Vec::from_iter(BTreeSet::from_iter(labels)).join(",")))
    };
    page.lines().filter_map(signature).collect()
}

fn missing(released: &str, current: &str) -> Vec<String> {
    Vec::from_iter(&signatures(released) - &signatures(current))
}

#[tokio::test]
async fn every_released_metric_is_still_served_with_its_type_and_labels() {
    // Some metrics appear only with PostgreSQL, a certificate, or a server that has answered.
    let (database, backend) = (Postgres::start().await, Backend::start("a"));
    let config = format!("database: {}\nnode: lb-1\ntls: {{{SITE_TLS}}}", database.url);
    let balancer = TestDir::with_certificate().await.serve(&config).await;
    balancer.add("a", backend.url()).await;
    assert_eq!(balancer.get("/").await.0, 200);

    let current = balancer.request("GET /metrics").send().await.unwrap().text().await.unwrap();
    for fixture in releases::fixtures("metrics.txt") {
        let released = fs::read_to_string(&fixture).unwrap();
        assert!(signatures(&released).len() > 100, "{} is incomplete", fixture.display());
        let missing = missing(&released, &current);
        assert!(missing.is_empty(), "missing since {}: {missing:#?}", fixture.display());
    }
}

#[test]
fn a_changed_name_type_or_label_is_noticed() {
    let released = "# TYPE hits counter\nhits{pool=\"a\",code=\"2xx\"} 1\n";
    let after = |from, to| missing(released, &released.replace(from, to));
    assert!(after("\"a\"", "\"b\"").is_empty() && after(" 1\n", " 2\nother 1\n").is_empty());
    assert_eq!(after("counter", "gauge"), ["hits counter"]);
    for (from, to) in [("hits{", "calls{"), ("pool", "group"), ("2xx", "200")] {
        assert_eq!(after(from, to), ["hits{code=\"2xx\",pool}"]);
    }
}

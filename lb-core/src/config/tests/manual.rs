//! Checks the manual's config examples and stated defaults against the parser.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::Value;

use crate::{config::*, model::HealthPolicy};

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

fn blocks(page: &str) -> Vec<String> {
    let block = |rest: &str| rest.split("```").next().unwrap().to_owned();
    read(page).split("```yaml\n").skip(1).map(block).collect()
}

/// Every YAML example in the manual, with its page. Drills are left out: they are not config files,
/// and `stub-sdk` tests them.
pub fn examples() -> Vec<(String, String)> {
    let docs = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
    let pages = docs.map(|page| format!("docs/{}", page.unwrap().file_name().display()));
    let pages = pages.chain(["README.md".to_owned()]).filter(|page| page.ends_with(".md"));
    let pages = BTreeSet::from_iter(pages.filter(|page| page != "docs/drills.md"));
    let all =
        pages.iter().flat_map(|page| blocks(page).into_iter().map(|yaml| (page.clone(), yaml)));
    all.collect()
}

/// The config reference, in which each key either has its default value or is commented out.
fn defaults() -> String {
    blocks("docs/configuration.md").pop().unwrap()
}

/// Takes the `# ` off each line that begins with it.
fn uncommented(yaml: &str) -> String {
    let line = |line: &str| match line.trim_start().starts_with("# ") {
        true => line.replacen("# ", "", 1) + "\n",
        false => format!("{line}\n"),
    };
    yaml.lines().map(line).collect()
}

pub fn every_key() -> Value {
    yaml::parse(&uncommented(&defaults())).unwrap().unwrap()
}

#[test]
fn every_example_is_valid() {
    let (mut examples, shipped) = (examples(), read("packaging/steelyard.yaml"));
    assert!(examples.len() > 15);
    examples.push(("the tarball".into(), shipped));
    examples.push(("every key".into(), uncommented(&defaults())));
    for (page, yaml) in examples {
        BalancerConfig::parse(yaml.as_bytes())
            .unwrap_or_else(|error| panic!("{page}: {error}\n{yaml}"));
    }
}

#[test]
fn the_stated_defaults_are_true() {
    let (name, default_pool) = (&PoolName::default(), PoolSettings::default());
    let parse = |yaml: &str| BalancerConfig::parse(yaml.as_bytes()).unwrap();
    let first = |page| blocks(page).remove(0);
    for yaml in [defaults(), first("docs/failure.md"), first("docs/strategies.md")] {
        let stated = &parse(&yaml).pool_settings(name).unwrap();
        assert_eq!(stated.strategy.unwrap_or_default(), Default::default());
        assert_eq!(
            (stated.tuning(), stated.forwarding(name)),
            (default_pool.tuning(), default_pool.forwarding(name))
        );
        assert_eq!(
            HealthPolicy::resolve(&Default::default(), &stated.health),
            HealthPolicy::default()
        );
    }
    let process_settings = |config: &Config| {
        let log = (config.log.format.unwrap_or_default(), config.log.level.unwrap_or_default());
        let grace = (config.grace.at_stop(), config.grace.at_upgrade());
        let switches = (config.proxy_protocol, config.stubs != Some(false));
        (
            log,
            grace,
            switches,
            config.access_log.sink.clone(),
            config.database.clone().unwrap_or_default(),
        )
    };
    assert_eq!(process_settings(&parse(&defaults())), process_settings(&Config::default()));
}

/// Lists the JSON pointer of every section.
fn sections(value: &Value, at: String) -> Vec<String> {
    let below = |step: String, inner| sections(inner, format!("{at}/{step}"));
    match value {
        Value::Object(keys) => keys
            .iter()
            .flat_map(|(key, inner)| below(key.clone(), inner))
            .chain([at.clone()])
            .collect(),
        Value::Array(list) => {
            list.iter().enumerate().flat_map(|(n, it)| below(n.to_string(), it)).collect()
        }
        _ => Vec::new(),
    }
}

#[test]
fn the_reference_has_every_key_that_the_parser_knows() {
    let (file, mut known, mut listed) = (every_key(), BTreeSet::new(), BTreeSet::new());
    for section in sections(&file, String::new()) {
        // An unknown key makes the parser list the keys that it accepts in this section.
        let mut probed = file.clone();
        let keys = probed.pointer_mut(&section).unwrap().as_object_mut().unwrap();
        let written = Vec::from_iter(keys.keys().cloned());
        keys.insert("§§".into(), Value::Array(Vec::new()));
        let error =
            BalancerConfig::parse(probed.to_string().as_bytes()).err().map(|it| it.to_string());
        if let Some((_, keys)) = error.unwrap_or_default().split_once("the keys here are ") {
            // Sections of the same kind, such as routes, need to list each key only once between
            // them.
            known.extend(keys.split(", ").map(|key| format!("{key}, one of {keys}")));
            listed.extend(written.iter().map(|key| format!("{key}, one of {keys}")));
        }
    }
    assert!(known.len() > 100, "{known:#?}");
    assert_eq!(Vec::from_iter(known.difference(&listed)), Vec::<&String>::new());
}

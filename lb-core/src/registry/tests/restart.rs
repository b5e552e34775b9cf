//! Reconciling the stored state with a changed config file.

use super::*;

/// The servers that a start with `yaml` writes, and the ids that it deletes.
fn restart(stored: &[ServerRecord], yaml: &str) -> (Vec<ServerRecord>, Vec<String>) {
    let servers = stored.iter().map(|record| (record.clone(), None)).collect();
    let config = BalancerConfig::parse(yaml.as_bytes()).unwrap();
    let (mut put, mut deleted) = (Vec::new(), Vec::new());
    for write in
        reconcile(&Contents { servers, ..Contents::default() }, &config, Timestamp::default())
            .writes
    {
        match write {
            Write::PutServer(record) => put.push((*record).clone()),
            Write::DeleteServer(id) => deleted.push(id.to_string()),
            _ => {}
        }
    }
    (put, deleted)
}

#[test]
fn an_edit_holds_until_the_files_value_for_that_field_changes() {
    let file =
        |weight: u16| format!("pools: {{default: {{servers: [{{url: a, weight: {weight}}}]}}}}");
    let (mut stored, _) = restart(&[], &file(1));
    stored[0].edits.weight = Some(9.into());
    stored[0].edits.drain = Some(true);
    assert_eq!(restart(&stored, &file(1)), (vec![], vec![]));

    let (changed, _) = restart(&stored, &file(2));
    assert_eq!((changed[0].weight(), changed[0].is_drained()), (2.into(), true));
    assert_eq!(restart(&stored, ""), (vec![], vec!["a-80".to_owned()]));
}

#[test]
fn a_registration_is_restored_when_the_config_file_drops_the_server() {
    let mut harness = Harness::new();
    harness.run([register(json!({"url": "a", "weight": 4, "ttl": "1h"}))]);
    let registered: Vec<_> =
        harness.state.catalog.records().map(|record| (**record).clone()).collect();
    let (declared, _) = restart(&registered, "pools: {default: {servers: [a]}}");
    assert_eq!((&declared[0].id, declared[0].weight()), (&registered[0].id, 1.into()));
    assert_eq!(restart(&declared, ""), (registered, vec![]));
}

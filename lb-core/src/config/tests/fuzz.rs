//! Fuzz tests with nearly valid input. No parser may panic, and printed values must parse back.

use std::{fmt::Debug, net::Ipv4Addr};

use lb_input::fuzz::{self, assert_round_trips, for_all};
use proptest::{collection::vec, prelude::any};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::manual;
use crate::{config::*, model::*};

#[test]
fn single_values_round_trip() {
    assert_round_trips::<ConfigDuration>(&["500ms", "1m 30s", "1.5h", "30d"]);
    assert_round_trips::<Timestamp>(&["2030-01-31T12:00:00Z", "1970-01-01T00:00:00.125Z"]);
    assert_round_trips::<Weight>(&["5", "0.001", "1000000", "0"]);
    assert_round_trips::<Fraction>(&["0.25", "12.5 %", "1"]);
    assert_round_trips::<Count>(&["1", "1000000"]);
    assert_round_trips::<Port>(&["80", "65535.0"]);
    assert_round_trips::<Quota>(&["1000/1d", "60/min", "5 per 1m 30s"]);
    assert_round_trips::<Host>(&["web-1.internal", "10.0.0.5", "[::ffff:10.0.0.5]"]);
    assert_round_trips::<Scheme>(&["http", "UDP://"]);
    assert_round_trips::<ServerUrl>(&["127.0.0.1:3001", "HTTPS://web/", "tcp://[::1]:53"]);
    assert_round_trips::<ServerId>(&["web-1", "a@b:1"]);
    assert_round_trips::<PoolName>(&["default"]);
    assert_round_trips::<RouteId>(&["file-1"]);
    assert_round_trips::<NodeName>(&["lb-1:8900"]);
    assert_round_trips::<HeaderName>(&["X-Hash-Key"]);
    assert_round_trips::<StrategyName>(&["Least_Connections", "roundrobin", "p2c"]);
    assert_round_trips::<Network>(&["10.0.0.0/8", "fd00::1"]);
    assert_round_trips::<LogLevel>(&["Warning"]);
}

#[test]
fn an_admin_address_round_trips() {
    let examples = ["8900", "*:8900", "https://lb.internal:8900/lab"].map(String::from);
    for_all(2000, fuzz::text(examples.into()), |text| {
        if let Ok(url) = admin_url(&text) {
            assert_eq!(admin_url(&url.to_string()), Ok(url));
        }
    });
}

/// The database stores values as JSON, so they must survive a round trip.
fn assert_json_round_trips<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(serde_json::from_str::<T>(&serde_json::to_string(&value).unwrap()).unwrap(), value);
}

fn fields<T: DeserializeOwned>(value: Value) -> Result<T, FieldError> {
    from_fields(value.as_object().cloned().unwrap())
}

#[test]
fn pools_routes_and_registrations_round_trip() {
    let file = manual::every_key();
    let (pool, route) = (file["pools"]["default"].clone(), file["routes"][0].clone());
    let mut server = pool["servers"][0].clone();
    server.as_object_mut().unwrap().remove("drain");
    (server["ttl"], server["pool"], server["health"]) =
        (json!("30s"), json!("api"), pool["health"].clone());
    let register = |body| fields::<RegistrationInput>(body)?.resolve(Ipv4Addr::LOCALHOST.into());
    let address = json!({"host": "http://web", "port": 3001, "scheme": "http"});

    fields::<PoolSettings>(pool.clone()).unwrap();
    for_all(4000, fuzz::json(pool), |pool| {
        if let Ok(pool) = fields::<PoolSettings>(pool) {
            assert_json_round_trips(PoolSettings { servers: Vec::new(), ..pool });
        }
    });
    fields::<Route>(route.clone()).unwrap();
    for_all(3000, fuzz::json(route), |route| {
        drop(fields::<Route>(route).map(assert_json_round_trips))
    });
    for body in [server, address] {
        register(body.clone()).unwrap();
        for_all(2000, fuzz::json(body), |body| {
            drop(register(body).map(|it| assert_json_round_trips(it.spec)))
        });
    }
}

#[test]
fn any_file_is_parsed_or_refused_in_one_line() {
    let assert_any_error_is_one_line = |bytes: &[u8]| {
        if let Err(error) = BalancerConfig::parse(bytes) {
            assert!(!error.to_string().contains('\n'), "{error}");
        }
    };
    let (keys, examples) = (manual::every_key(), manual::examples());
    for_all(1500, fuzz::json(keys), |file| {
        assert_any_error_is_one_line(file.to_string().as_bytes())
    });
    let examples = examples.into_iter().map(|(_, yaml)| yaml).collect();
    for_all(2000, fuzz::text(examples), |yaml| assert_any_error_is_one_line(yaml.as_bytes()));
    for_all(2000, vec(any::<u8>(), 0..40), |bytes| assert_any_error_is_one_line(&bytes));
}

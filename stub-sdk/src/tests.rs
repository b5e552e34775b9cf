//! Property tests with nearly valid input. No parser may panic, and printed values must parse back.

use futures_util::FutureExt;
use lb_input::fuzz::{self, assert_round_trips, for_all};
use proptest::{collection::vec, prelude::any};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    protocol::{MAX_LINE_BYTES, Request, StartConfig, encode, receive},
    *,
};

#[test]
fn scalar_values_round_trip() {
    assert_round_trips::<Status>(&["200", "599"]);
    assert_round_trips::<Delay>(&["0", "200ms", "9m 59s", "1.5s"]);
    assert_round_trips::<Percent>(&["0", "0.01%", "12.5 %", "100"]);
    assert!("0.25".parse::<Percent>().unwrap_err().to_string().ends_with("write 0.25% or 25%"));
    assert_round_trips::<Health>(&["Pass"]);
    assert_round_trips::<Fault>(&["reset"]);
    assert_round_trips::<Distribution>(&["zipf"]);
    assert_round_trips::<Amount<50_000>>(&["1", "50000/s"]);
    assert_round_trips::<LoadPath>(&["/users/{key}?a=b"]);
    assert_round_trips::<StubId>(&["stub-1"]);
    assert_round_trips::<AdminUrl>(&["8900", "http://localhost:8900/"]);
}

fn decode<T: DeserializeOwned>(mut line: &[u8]) -> Option<T> {
    receive(&mut line).now_or_never().unwrap().ok()?
}

/// Checks that every accepted message encodes as one line, and survives a round trip unchanged.
fn assert_message_round_trips<T: Serialize + DeserializeOwned>(example: Value) {
    let check = |bytes: &[u8]| {
        let line = encode(&decode::<T>(bytes)?).unwrap();
        assert_eq!(line.iter().position(|&byte| byte == b'\n'), Some(line.len() - 1));
        assert_eq!(encode(&decode::<T>(&line).unwrap()).unwrap(), line);
        Some(())
    };
    assert!(check(example.to_string().as_bytes()).is_some(), "{example}");
    for_all(1000, fuzz::text(vec![example.to_string()]), |text| _ = check(text.as_bytes()));
    for_all(2000, fuzz::json(example), |value| _ = check(value.to_string().as_bytes()));
    for_all(200, vec(any::<u8>(), 0..40), |bytes| _ = check(&bytes));
}

#[test]
fn control_messages_round_trip() {
    let behaviour = json!({
        "status": 503, "body": "a\nb", "delay": "1s", "jitter": "5ms", "errors": "10%",
        "fault": "cut", "health": "fail",
    });
    let mut info = json!({"id": "a", "pid": 7, "port": 1, "url": "u", "admin": "8900", "pool": "p", "requests": 2});
    info.as_object_mut().unwrap().extend(behaviour.as_object().cloned().unwrap());
    let join = json!({"balancer": {"admin": "8900", "token": "t"}, "pool": "p", "weight": "2", "beside_real_servers": true});

    assert_message_round_trips::<Request>(json!("info"));
    assert_message_round_trips::<Request>(json!({"set": behaviour}));
    assert_message_round_trips::<Request>(json!({"set": {"normal": "yes"}}));
    assert_message_round_trips::<Request>(json!({"logs": {"last": 10, "follow": true}}));
    assert_message_round_trips::<StartConfig>(
        json!({"folder": "f", "id": "a", "port": 0, "behaviour": behaviour, "join": join, "leashed": true}),
    );
    assert_message_round_trips::<Result<StubInfo, Error>>(json!({"Ok": info}));
    assert_message_round_trips::<Result<StubInfo, Error>>(
        json!({"Err": {"Port": {"port": 80, "cause": "in use"}}}),
    );
    assert_message_round_trips::<LogLine>(json!({"at": "2030-01-31T12:00:00Z", "text": "GET /"}));
}

#[test]
fn the_longest_body_fits_in_a_line_and_an_overlong_line_is_rejected() {
    let longest = Change::new().body(&"\0".repeat(32 * 1024)).validate().unwrap();
    assert_eq!(decode::<Change>(&encode(&longest).unwrap()), Some(longest));
    for filler in [b' ', b'['] {
        let line = [&vec![filler; MAX_LINE_BYTES as usize][..], b"1\n"].concat();
        assert_eq!(decode::<Value>(&line), None);
    }
}

#[test]
fn drills_parse_or_fail_with_one_line() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/drills.md")).unwrap();
    let documented = manual.split("```yaml\n").skip(1).flat_map(|rest| rest.split("```").next());
    let examples = Vec::from_iter(
        Drill::SHIPPED.map(|(_, yaml)| yaml).into_iter().chain(documented).map(String::from),
    );
    assert!(examples.len() > Drill::SHIPPED.len());
    examples.iter().for_each(|yaml| drop(yaml.parse::<Drill>().unwrap()));
    for_all(3000, fuzz::text(examples), |yaml| {
        if let Err(error) = yaml.parse::<Drill>() {
            assert!(!error.to_string().contains('\n'), "{error}");
        }
    });
}

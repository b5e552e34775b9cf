//! What a probe's reply must look like.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Map, Value};

use crate::model::{InvalidValue, deserialize_from_str, quoted, serialize_as_text};

/// A set of status codes, written `200`, `2xx`, `200-399`, or a list of those.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statuses(Vec<StatusRange>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct StatusRange(RangeInclusive<u16>);

impl Statuses {
    const MAX_RANGES: usize = 32;

    pub(super) fn within(range: RangeInclusive<u16>) -> Self {
        Self(vec![StatusRange(range)])
    }

    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.0.contains(&status))
    }

    /// Whether every status of the set is within `bounds`.
    pub fn is_within(&self, bounds: RangeInclusive<u16>) -> bool {
        self.0
            .iter()
            .all(|range| bounds.contains(range.0.start()) && bounds.contains(range.0.end()))
    }

    fn from_ranges(ranges: Vec<StatusRange>) -> Result<Self, InvalidValue> {
        if (1..=Self::MAX_RANGES).contains(&ranges.len()) {
            return Ok(Self(ranges));
        }
        Err(InvalidValue::new(format!("list 1 to {} statuses or ranges", Self::MAX_RANGES)))
    }
}

impl FromStr for StatusRange {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let word = text.trim().to_ascii_lowercase();
        let (low, high) = match (word.strip_suffix("xx"), word.split_once('-')) {
            (Some(class), _) => (format!("{class}00"), format!("{class}99")),
            (None, Some((low, high))) => (low.trim().to_owned(), high.trim().to_owned()),
            (None, None) => (word.clone(), word.clone()),
        };
        match (low.parse(), high.parse()) {
            (Ok(low), Ok(high)) if 100 <= low && low <= high && high <= 599 => Ok(Self(low..=high)),
            _ => Err(InvalidValue::new(format!(
                "{} is not a status; write one like 200, 2xx or 200-399",
                quoted(text)
            ))),
        }
    }
}

deserialize_from_str!(StatusRange, deserialize_any, "a status such as 200 or 2xx", u16);

impl FromStr for Statuses {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::from_ranges(text.split(',').map(str::parse).collect::<Result<_, _>>()?)
    }
}

impl fmt::Display for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let words = self.0.iter().map(|range| match (*range.0.start(), *range.0.end()) {
            (low, high) if low == high => low.to_string(),
            (low, high) => format!("{low}-{high}"),
        });
        f.write_str(&words.collect::<Vec<_>>().join(", "))
    }
}

serialize_as_text!(Statuses);
lb_input::impl_schema_any_of!(Statuses, "one status or several", StatusRange, Vec<StatusRange>);

impl<'de> Deserialize<'de> for Statuses {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrList)
    }
}

struct OneOrList;

impl<'de> de::Visitor<'de> for OneOrList {
    type Value = Statuses;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a status such as 200 or 2xx, or a list of them")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Statuses, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, status: u64) -> Result<Statuses, E> {
        self.visit_str(&status.to_string())
    }

    fn visit_seq<S: de::SeqAccess<'de>>(self, list: S) -> Result<Statuses, S::Error> {
        let ranges = Vec::deserialize(de::value::SeqAccessDeserializer::new(list))?;
        Statuses::from_ranges(ranges).map_err(de::Error::custom)
    }
}

/// Fields that a JSON reply must hold. They may be nested, or named by a dotted path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "Map<String, Value>")]
pub struct JsonFields(Map<String, Value>);

impl JsonFields {
    /// Describes the first field of `reply` that is not as expected.
    pub fn mismatch(&self, reply: &Value) -> Option<String> {
        mismatch(&self.0, reply, "")
    }
}

impl TryFrom<Map<String, Value>> for JsonFields {
    type Error = InvalidValue;

    fn try_from(fields: Map<String, Value>) -> Result<Self, InvalidValue> {
        // The JSON parser limits nesting, and the store nests these fields a few levels deeper.
        if fields.values().any(|value| is_deeper(value, 16)) {
            return Err(InvalidValue::new(
                "the expected fields are nested too deeply; keep to 16 levels",
            ));
        }
        if serde_json::to_string(&fields).is_ok_and(|text| text.len() <= 2048) {
            return Ok(Self(fields));
        }
        Err(InvalidValue::new("the expected fields are too long; keep them within 2 KiB"))
    }
}

fn is_deeper(value: &Value, levels: usize) -> bool {
    let is_inner_deeper = |inner| is_deeper(inner, levels - 1);
    match value {
        _ if levels == 0 => true,
        Value::Object(keys) => keys.values().any(is_inner_deeper),
        Value::Array(list) => list.iter().any(is_inner_deeper),
        _ => false,
    }
}

fn mismatch(expected: &Map<String, Value>, reply: &Value, prefix: &str) -> Option<String> {
    expected.iter().find_map(|(key, expected_value)| {
        let path = format!("{prefix}{key}");
        let dotted = || reply.pointer(&format!("/{}", key.replace('.', "/")));
        match (expected_value, reply.get(key).or_else(dotted)) {
            (_, None) => Some(format!("JSON field {} is missing", quoted(&path))),
            (Value::Object(inner), Some(found)) => mismatch(inner, found, &format!("{path}.")),
            (_, Some(found)) if values_match(expected_value, found) => None,
            (_, Some(found)) => Some(format!(
                "JSON field {} is {}, not {}",
                quoted(&path),
                quoted(&as_text(found)),
                quoted(&as_text(expected_value))
            )),
        }
    })
}

/// Compares numbers by value and anything else as text, because an HTML form can send `true` or `1`
/// only as a string.
fn values_match(expected_value: &Value, found: &Value) -> bool {
    match (expected_value.as_f64(), found.as_f64()) {
        (Some(expected_value), Some(found)) => expected_value == found,
        _ => as_text(expected_value) == as_text(found),
    }
}

fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn statuses_come_singly_in_classes_in_ranges_and_in_lists() {
        for written in [json!([204, "3xx"]), json!("204, 300-399")] {
            let statuses: Statuses = serde_json::from_value(written).unwrap();
            assert_eq!(statuses.to_string(), "204, 300-399");
            assert!(statuses.contains(301) && !statuses.contains(200));
        }
        for bad in [json!([]), json!(99), json!("9xx"), json!("300-200"), json!("xx")] {
            assert!(serde_json::from_value::<Statuses>(bad.clone()).is_err(), "{bad}");
        }
    }

    #[test]
    fn json_fields_match_a_part_of_the_reply() {
        let check = |fields| {
            let reply = json!({"status": "ok", "db": {"up": true, "lag": 0.0}, "disks": ["ok"]});
            serde_json::from_value::<JsonFields>(fields).unwrap().mismatch(&reply)
        };
        assert_eq!(check(json!({"status": "ok", "db": {"lag": 0}})), None);
        assert_eq!(check(json!({"db.up": "true", "disks.0": "ok"})), None);
        assert_eq!(
            check(json!({"db": {"up": false}})).unwrap(),
            r#"JSON field "db.up" is "true", not "false""#
        );
        assert_eq!(check(json!({"cache": 1})).unwrap(), r#"JSON field "cache" is missing"#);
    }
}

//! The `rate_limit` setting.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::to_fields;
use crate::model::{
    Count, HeaderName, InvalidValue, Quota, deserialize_from_str, quoted, serialize_as_text,
};

const MAX_LIMITS: usize = 8;

/// One limit, or a list of limits. A request must be within every limit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RateLimits(Vec<RateLimit>);

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "RateLimitKeys")]
pub struct RateLimit {
    pub counts: RateLimitKey,
    pub meter: RateLimitAlgorithm,
    written: RateLimitKeys,
}

/// The key by which a limit groups requests.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RateLimitKey {
    Client,
    /// Groups requests by a header's value. A request without the header is grouped by its client's
    /// address.
    Header(http::HeaderName),
    Everyone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RateLimitAlgorithm {
    /// A token bucket that holds up to `burst` tokens, and gains one token in each interval of
    /// `every`.
    Bucket { every: Duration, burst: u32 },
    /// A sliding window that allows `most` requests in any period of `length`.
    Window { most: u32, length: Duration },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a limit such as {rate: 10/s, burst: 20}")]
struct RateLimitKeys {
    per: Option<Per>,
    header: Option<HeaderName>,
    rate: Option<Rate>,
    burst: Option<Count>,
    window: Option<Rate>,
}

impl TryFrom<RateLimitKeys> for RateLimit {
    type Error = &'static str;

    fn try_from(keys: RateLimitKeys) -> Result<Self, Self::Error> {
        let counts = match (keys.per, &keys.header) {
            (None | Some(Per::Header), Some(name)) => RateLimitKey::Header(name.0.clone()),
            (None | Some(Per::Client), None) => RateLimitKey::Client,
            (Some(Per::Route), None) => RateLimitKey::Everyone,
            (Some(Per::Header), None) => return Err("say which header, like `header: x-api-key`"),
            (Some(_), Some(_)) => return Err("`header` goes only with `per: header`; remove one"),
        };
        let meter = match (keys.rate, keys.burst, keys.window) {
            (Some(Rate(rate)), burst, None) => RateLimitAlgorithm::Bucket {
                every: (rate.period() / rate.requests()).max(Duration::from_nanos(1)),
                burst: burst.map_or(rate.requests(), Count::get),
            },
            (None, None, Some(Rate(rate))) => {
                RateLimitAlgorithm::Window { most: rate.requests(), length: rate.period() }
            }
            (None, _, None) => return Err("add a `rate` like 10/s, or a `window` like 100/min"),
            (None, Some(_), Some(_)) => {
                return Err("a `window` has no `burst`; use `rate` for that");
            }
            (Some(_), _, Some(_)) => return Err("has both `rate` and `window`; list two limits"),
        };
        Ok(Self { counts, meter, written: keys })
    }
}

impl RateLimits {
    pub fn iter(&self) -> impl Iterator<Item = &RateLimit> + Clone {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for RateLimits {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [only] => to_fields(&only.written).serialize(output),
            all => output.collect_seq(all.iter().map(|limit| to_fields(&limit.written))),
        }
    }
}

impl<'de> Deserialize<'de> for RateLimits {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrList)
    }
}

lb_input::impl_schema_any_of!(RateLimits, "one limit or a list", RateLimitKeys, Vec<RateLimitKeys>);

struct OneOrList;

impl<'de> de::Visitor<'de> for OneOrList {
    type Value = RateLimits;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(
            "a limit such as {rate: 10/s, burst: 20} or {window: 100/min}, or a list of them",
        )
    }

    fn visit_map<M: de::MapAccess<'de>>(self, map: M) -> Result<RateLimits, M::Error> {
        let only = RateLimit::deserialize(de::value::MapAccessDeserializer::new(map))?;
        Ok(RateLimits(vec![only]))
    }

    fn visit_seq<S: de::SeqAccess<'de>>(self, list: S) -> Result<RateLimits, S::Error> {
        let all = Vec::<RateLimit>::deserialize(de::value::SeqAccessDeserializer::new(list))?;
        if all.len() > MAX_LIMITS {
            return Err(de::Error::custom(format!("too many limits; keep to {MAX_LIMITS}")));
        }
        // Identical limits would share one counter, which would count each request twice.
        let is_same = |a: &RateLimit, b: &RateLimit| (&a.counts, a.meter) == (&b.counts, b.meter);
        if (1..all.len()).any(|end| all[..end].iter().any(|earlier| is_same(earlier, &all[end]))) {
            return Err(de::Error::custom("a limit is listed twice; list it once"));
        }
        Ok(RateLimits(all))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Per {
    Client,
    Header,
    Route,
}

impl FromStr for Per {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "client" | "ip" | "address" => Ok(Self::Client),
            "header" => Ok(Self::Header),
            "route" | "all" => Ok(Self::Route),
            _ => Err(InvalidValue::new(format!(
                "{} is not something to count by; use client, header or route",
                quoted(text)
            ))),
        }
    }
}

/// Written like a quota, or as nginx writes it: `10r/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rate(Quota);

impl FromStr for Rate {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        text.to_ascii_lowercase().replacen("r/", "/", 1).parse().map(Self).map_err(|_| {
            InvalidValue::new(format!(
                "{} is not a rate; write 1 to {} requests and a time, like 10/s or 100/min",
                quoted(text),
                Quota::MAX_REQUESTS
            ))
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

deserialize_from_str!(Per, deserialize_str, "client, header or route");
deserialize_from_str!(Rate, deserialize_any, "a rate such as 10/s");
serialize_as_text!(Rate);

#[cfg(test)]
mod tests {
    use super::{super::Config, *};

    fn parse(yaml: &str) -> Result<RateLimits, String> {
        let parsed = Config::parse(format!("rate_limit: {yaml}").as_bytes());
        parsed.map(|config| config.rate_limit).map_err(|error| error.to_string())
    }

    #[test]
    fn limits_parse_in_common_spellings_and_round_trip() {
        let limits = parse("[{rate: 10r/s}, {header: X-Key, window: 100 per minute}]").unwrap();
        let algorithms: Vec<_> = limits.iter().map(|limit| limit.meter).collect();
        let bucket = RateLimitAlgorithm::Bucket { every: Duration::from_millis(100), burst: 10 };
        assert_eq!(
            algorithms,
            [bucket, RateLimitAlgorithm::Window { most: 100, length: Duration::from_secs(60) }]
        );
        assert_eq!(parse(&serde_json::to_string(&limits).unwrap()), Ok(limits));
    }

    #[test]
    fn an_ambiguous_limit_is_refused_with_the_fix() {
        for (yaml, advice) in [
            ("{rate: 10}", "like 10/s"),
            ("10/s", "{rate: 10/s"),
            ("{burst: 5}", "add a `rate`"),
            ("{window: 5/min, burst: 5}", "no `burst`"),
            ("{rate: 1/s, window: 5/min}", "two limits"),
            ("{rate: 1/s, per: header}", "which header"),
            ("{rate: 1/s, per: route, header: a}", "remove one"),
            ("{rate: 1/s, brust: 2}", "did you mean `burst`"),
            ("[{rate: 1/s}, {rate: 1/s, per: ip}]", "twice"),
        ] {
            let error = parse(yaml).unwrap_err();
            assert!(error.contains(advice), "{yaml}: {error}");
        }
    }
}

//! The names of balancing strategies.

use std::{
    fmt,
    str::FromStr,
    sync::{PoisonError, RwLock},
};

use super::{InvalidValue, closest_match, deserialize_from_str, quoted, serialize_as_text};

/// The names of custom strategies. The parser knows them, so the config file, flags and the API
/// accept these names and still reject a misspelt one.
static CUSTOM: RwLock<Vec<&'static str>> = RwLock::new(Vec::new());

/// How a pool chooses among its servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StrategyName {
    RoundRobin,
    WeightedRoundRobin,
    #[default]
    SmoothWeightedRoundRobin,
    Random,
    WeightedRandom,
    FrequencyRandom,
    LeastConnections,
    WeightedLeastConnections,
    P2c,
    Latency,
    IpHash,
    UriHash,
    HeaderHash,
    /// A strategy that was added with [`crate::balance::register`].
    Custom(CustomName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CustomName(&'static str);

impl StrategyName {
    /// The built-in strategies.
    pub const BUILT_IN: &[Self] = &[
        Self::RoundRobin,
        Self::WeightedRoundRobin,
        Self::SmoothWeightedRoundRobin,
        Self::Random,
        Self::WeightedRandom,
        Self::FrequencyRandom,
        Self::LeastConnections,
        Self::WeightedLeastConnections,
        Self::P2c,
        Self::Latency,
        Self::IpHash,
        Self::UriHash,
        Self::HeaderHash,
    ];

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::RoundRobin => "round-robin",
            Self::WeightedRoundRobin => "weighted-round-robin",
            Self::SmoothWeightedRoundRobin => "smooth-weighted-round-robin",
            Self::Random => "random",
            Self::WeightedRandom => "weighted-random",
            Self::FrequencyRandom => "frequency-random",
            Self::LeastConnections => "least-connections",
            Self::WeightedLeastConnections => "weighted-least-connections",
            Self::P2c => "p2c",
            Self::Latency => "latency",
            Self::IpHash => "ip-hash",
            Self::UriHash => "uri-hash",
            Self::HeaderHash => "header-hash",
            Self::Custom(name) => name.0,
        }
    }

    /// The built-in strategies, followed by the custom ones.
    pub fn known() -> Vec<Self> {
        Self::builtin_and(&CUSTOM.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Whether the strategy treats all weights above 0 as equal.
    pub const fn ignores_weights(self) -> bool {
        use StrategyName::*;
        matches!(self, RoundRobin | Random | LeastConnections | P2c | Latency)
    }

    fn builtin_and(custom: &[&'static str]) -> Vec<Self> {
        let custom = custom.iter().map(|&name| Self::Custom(CustomName(name)));
        Self::BUILT_IN.iter().copied().chain(custom).collect()
    }

    pub(crate) fn add(name: &'static str) -> Result<Self, InvalidValue> {
        let mut custom = CUSTOM.write().unwrap_or_else(PoisonError::into_inner);
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        let problem =
            if normalised(name).is_empty() || name.len() > 64 || !name.chars().all(is_plain) {
                "cannot name a strategy; use 1 to 64 ASCII letters, digits and dashes"
            } else if Self::find(name, &Self::builtin_and(&custom)).is_some() {
                "is the name of a strategy already; choose another"
            } else {
                custom.push(name);
                return Ok(Self::Custom(CustomName(name)));
            };
        Err(InvalidValue::new(format!("{} {problem}", quoted(name))))
    }

    /// Finds a strategy by its name, or by its name in nginx, HAProxy, Envoy, Caddy or LVS.
    fn find(text: &str, known: &[Self]) -> Option<Self> {
        Some(match normalised(text).as_str() {
            "rr" => Self::RoundRobin,
            "wrr" => Self::WeightedRoundRobin,
            "swrr" | "smooth" => Self::SmoothWeightedRoundRobin,
            "leastconn" | "leastconnection" | "leastrequest" | "lc" => Self::LeastConnections,
            "weightedleastconn" | "wlc" => Self::WeightedLeastConnections,
            "poweroftwo" | "poweroftwochoices" | "randomtwo" => Self::P2c,
            "ewma" | "peakewma" | "leasttime" => Self::Latency,
            "source" | "sourcehash" | "clientiphash" => Self::IpHash,
            "uri" | "urlhash" => Self::UriHash,
            "hdr" | "header" => Self::HeaderHash,
            other => *known.iter().find(|name| normalised(name.as_str()) == other)?,
        })
    }
}

fn normalised(text: &str) -> String {
    let mut normalised = text.trim().to_ascii_lowercase();
    normalised.retain(|c| !matches!(c, '-' | '_' | ' '));
    normalised
}

impl FromStr for StrategyName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let known = Self::known();
        Self::find(text, &known).ok_or_else(|| {
            let names: Vec<_> = known.into_iter().map(Self::as_str).collect();
            let advice = match closest_match(text, &names) {
                Some(closest) => format!("did you mean {closest}?"),
                None => format!("use one of {}", names.join(", ")),
            };
            InvalidValue::new(format!("{} is not a strategy; {advice}", quoted(text)))
        })
    }
}

impl fmt::Display for StrategyName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

deserialize_from_str!(StrategyName, deserialize_str, "a strategy's name");
serialize_as_text!(StrategyName);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_in_the_spellings_of_other_balancers() {
        for written in ["round-robin", "roundrobin", "Round_Robin", " ROUND ROBIN "] {
            assert_eq!(written.parse(), Ok(StrategyName::RoundRobin));
        }
        for written in ["least_connections", "Least-Connections", "leastconn", "least_conn"] {
            assert_eq!(written.parse(), Ok(StrategyName::LeastConnections));
        }
        for &name in StrategyName::BUILT_IN {
            assert_eq!(name.as_str().parse(), Ok(name));
        }
        let error = "round-robbin".parse::<StrategyName>().unwrap_err();
        assert!(error.to_string().ends_with("did you mean round-robin?"));
    }

    #[test]
    fn an_added_name_parses_and_cannot_shadow_another() {
        let added = StrategyName::add("coin-toss").unwrap();
        assert_eq!("Coin_Toss".parse(), Ok(added));
        for taken in ["cointoss", "leastconn", "P2C", "-", "a b"] {
            assert!(StrategyName::add(taken).is_err(), "{taken}");
        }
    }
}

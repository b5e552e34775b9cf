//! The names of balancing strategies.

use std::{fmt, str::FromStr};

use super::{
    InvalidValue,
    invalid::nearest,
    quoted,
    scalar::{deserialize_from_str, serialize_as_text},
};

/// How a pool chooses among its servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StrategyName {
    RoundRobin,
    #[default]
    SmoothWeightedRoundRobin,
}

impl StrategyName {
    pub const ALL: [Self; 2] = [Self::RoundRobin, Self::SmoothWeightedRoundRobin];

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::RoundRobin => "round-robin",
            Self::SmoothWeightedRoundRobin => "smooth-weighted-round-robin",
        }
    }
}

impl FromStr for StrategyName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let mut bare = text.to_ascii_lowercase();
        bare.retain(|c| !matches!(c, '-' | '_' | ' '));
        match bare.as_str() {
            "roundrobin" | "rr" => Ok(Self::RoundRobin),
            "smoothweightedroundrobin" | "swrr" => Ok(Self::SmoothWeightedRoundRobin),
            _ => {
                let names = Self::ALL.map(Self::as_str);
                let advice = match nearest(text, &names) {
                    Some(meant) => format!("did you mean {meant}?"),
                    None => format!("use {}", names.join(" or ")),
                };
                Err(InvalidValue::new(format!("{} is not a strategy; {advice}", quoted(text))))
            }
        }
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
        for name in StrategyName::ALL {
            assert_eq!(name.as_str().parse(), Ok(name));
        }
        let error = "round-robbin".parse::<StrategyName>().unwrap_err();
        assert!(error.to_string().ends_with("did you mean round-robin?"));
    }
}

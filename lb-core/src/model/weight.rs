//! A server's share of its pool.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};

use super::{InvalidValue, deserialize_from_str, quoted};

/// A weight from 0 to a million. It is stored in thousandths, so that rotations are exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Weight(u32);

impl Weight {
    const SCALE: u32 = 1000;
    const MAX: f64 = 1_000_000.0;

    pub const fn thousandths(self) -> u32 {
        self.0
    }

    /// The nearest weight above 0.
    pub(crate) fn nearest(value: f64) -> Self {
        Self((value.clamp(0.001, Self::MAX) * f64::from(Self::SCALE)).round() as u32)
    }

    pub const fn is_whole(self) -> bool {
        self.0.is_multiple_of(Self::SCALE)
    }

    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::SCALE)
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self(Self::SCALE)
    }
}

impl From<u16> for Weight {
    fn from(whole: u16) -> Self {
        Self(u32::from(whole) * Self::SCALE)
    }
}

impl TryFrom<f64> for Weight {
    type Error = InvalidValue;

    fn try_from(value: f64) -> Result<Self, InvalidValue> {
        // A tiny weight must not round to 0, which means "no traffic".
        if value == 0.0 || (0.001..=Self::MAX).contains(&value) {
            return Ok(Self((value * f64::from(Self::SCALE)).round() as u32));
        }
        Err(not_a_weight(&value.to_string()))
    }
}

impl FromStr for Weight {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let value = text.trim().parse::<f64>().ok();
        value.and_then(|value| value.try_into().ok()).ok_or_else(|| not_a_weight(text))
    }
}

fn not_a_weight(text: &str) -> InvalidValue {
    InvalidValue::new(format!(
        "{} is not a weight; use a number from 0.001 to 1000000, or 0 for no traffic",
        quoted(text)
    ))
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.as_f64().fmt(f)
    }
}

impl Serialize for Weight {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        if self.is_whole() {
            output.serialize_u32(self.0 / Self::SCALE)
        } else {
            output.serialize_f64(self.as_f64())
        }
    }
}

deserialize_from_str!(Weight, deserialize_any, "a weight", f64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_their_text_are_the_same_weight() {
        for (json, printed) in [("5", "5"), (r#"" 5 ""#, "5"), ("0.25", "0.25"), ("0", "0")] {
            let weight: Weight = serde_json::from_str(json).unwrap();
            assert_eq!(serde_json::to_string(&weight).unwrap(), printed);
        }
    }

    #[test]
    fn invalid_weights_are_refused() {
        for bad in ["-1", "NaN", "inf", "1e300", "1000001", "0.0001", "heavy", ""] {
            assert!(bad.parse::<Weight>().is_err(), "{bad}");
        }
    }
}

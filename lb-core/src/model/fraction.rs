//! A fraction between 0 and 1, such as `max_share`.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};

use super::{InvalidValue, deserialize_from_str, quoted};

/// A number above 0 and at most 1, written `0.2` or `20%`. It is stored in millionths to avoid
/// rounding errors, so 20% of 10 is exactly 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fraction(u32);

impl Fraction {
    pub const WHOLE: Self = Self::percent(100);

    pub(crate) const fn percent(percent: u32) -> Self {
        Self(percent * 10_000)
    }

    pub const fn millionths(self) -> u64 {
        self.0 as u64
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::WHOLE.0)
    }

    /// Returns this fraction of `count`, rounded up.
    pub fn of(self, count: usize) -> usize {
        (count as u64 * self.millionths()).div_ceil(Self::WHOLE.millionths()) as usize
    }
}

impl FromStr for Fraction {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (number, whole) = match text.trim().strip_suffix('%') {
            Some(percent) => (percent, 100.0),
            None => (text, 1.0),
        };
        let millionths = number.trim().parse().map(|number: f64| (number / whole * 1e6).round());
        match millionths {
            Ok(millionths) if (1.0..=1e6).contains(&millionths) => Ok(Self(millionths as u32)),
            _ => Err(InvalidValue::new(format!(
                "{} is not a fraction; write one above 0 and up to 1, like 0.25 or 25%",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.as_f64().fmt(f)
    }
}

impl Serialize for Fraction {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_f64(self.as_f64())
    }
}

deserialize_from_str!(Fraction, deserialize_any, "a fraction such as 0.25", f64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentage_is_the_same_fraction_and_a_bare_one_is_refused() {
        assert_eq!(" 30 % ".parse::<Fraction>(), "0.3".parse());
        assert_eq!([10, 11, 1].map(|count| Fraction::percent(30).of(count)), [3, 4, 1]);
        for bad in ["0", "30", "-0.1", "NaN", "101%", "half"] {
            assert!(bad.parse::<Fraction>().is_err(), "{bad}");
        }
    }
}

//! The settings of a load.

use std::{fmt, str::FromStr};

use lb_input::{deserialize_from_str, parse_integer, quoted, scalar_visitor};
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::{Delay, Distribution, Error};

/// GET requests at a steady rate, each with a key in its path and in `X-Hash-Key`.
///
/// ```no_run
/// use stub_sdk::Load;
///
/// # async fn example() -> Result<(), stub_sdk::Error> {
/// let load = Load { rate: "200".parse()?, duration: "5s".parse()?, ..Load::default() };
/// let report = load.start("http://127.0.0.1:8080")?.finish().await;
/// assert_eq!(report.failed, 0);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(description = "Traffic to send."))]
#[serde(default, deny_unknown_fields, expecting = "settings such as {\"rate\": 100}")]
pub struct Load {
    /// Requests a second.
    pub rate: Amount<50_000>,
    pub duration: Delay,
    /// How many different keys there are.
    pub keys: Amount<1_000_000>,
    pub distribution: Distribution,
    pub path: LoadPath,
    /// The `Host` header, for routes that match on it.
    pub host: Option<String>,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            rate: Amount(100),
            duration: "10s".parse().unwrap_or_default(),
            keys: Amount(1000),
            distribution: Distribution::Uniform,
            path: LoadPath("/?key={key}".to_owned()),
            host: None,
        }
    }
}

impl Load {
    pub(crate) fn planned(&self) -> u64 {
        (self.duration.get().as_millis() as u64 * u64::from(self.rate.0)).div_ceil(1000)
    }

    /// Draws a key from 1 to `keys`.
    pub(super) fn random_key(&self, rng: &mut impl Rng) -> u32 {
        match (self.distribution, rand_distr::Zipf::new(f64::from(self.keys.0), 1.0)) {
            (Distribution::Zipf, Ok(zipf)) => rng.sample(zipf) as u32,
            _ => rng.random_range(1..=self.keys.0),
        }
    }
}

/// A whole number from 1 to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
pub struct Amount<const MAX: u32>(u32);

impl<const MAX: u32> Amount<MAX> {
    pub const fn get(self) -> u32 {
        self.0
    }
}

impl<const MAX: u32> FromStr for Amount<MAX> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let number = parse_integer(text.trim().trim_end_matches("/s"));
        let error = || {
            Error::invalid(format!(
                "{} is not a count; use a whole number from 1 to {MAX}",
                quoted(text)
            ))
        };
        number.filter(|number| (1..=MAX).contains(number)).map(Self).ok_or_else(error)
    }
}

impl<'de, const MAX: u32> Deserialize<'de> for Amount<MAX> {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(scalar_visitor("a whole number"))
    }
}

impl<const MAX: u32> fmt::Display for Amount<MAX> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A path and query, in which `{key}` stands for the request's key. It starts with a slash, so it
/// cannot change the host that it is added to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoadPath(String);

impl LoadPath {
    pub(super) fn with_key(&self, key: u32) -> String {
        self.0.replace("{key}", &key.to_string())
    }
}

impl FromStr for LoadPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim() {
            path if path.starts_with('/') && path.len() <= 2000 => Ok(Self(path.to_owned())),
            _ => Err(Error::invalid(
                "a path starts with /, like /users/{key}, and has at most 2,000 bytes",
            )),
        }
    }
}

impl fmt::Display for LoadPath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

deserialize_from_str!(LoadPath, deserialize_str, "a path such as /users/{key}");

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn keys_follow_their_distribution() {
        let percents = |distribution| {
            let load = Load { keys: Amount(4), distribution, ..Load::default() };
            let (mut rng, mut counts) = (StdRng::seed_from_u64(1), [0; 4]);
            (0..100_000).for_each(|_| counts[load.random_key(&mut rng) as usize - 1] += 1);
            counts.map(|count| (count + 500) / 1000)
        };
        assert_eq!(percents(Distribution::Uniform), [25; 4]);
        assert_eq!(percents(Distribution::Zipf), [48, 24, 16, 12]);
    }
}

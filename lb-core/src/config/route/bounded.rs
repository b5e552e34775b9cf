//! Reads routes from outside. Each regex is compiled as it is read, so these readers stop as soon as
//! a limit is passed.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{
    Route, RouteError,
    conditions::HeaderRule,
    pattern::{MAX_TOTAL_BYTES, too_much_memory},
};
use crate::{config::MAX_ROUTES, model::HeaderName};

/// A list of routes that is within the limits on their number and on the memory of their regexes.
/// Those limits are multiplied by `SCALE`.
#[derive(Debug, Default)]
pub struct RouteList<const SCALE: usize = 1>(Vec<Route>);

impl<const SCALE: usize> From<RouteList<SCALE>> for Vec<Route> {
    fn from(list: RouteList<SCALE>) -> Self {
        list.0
    }
}

impl<'de, const SCALE: usize> Deserialize<'de> for RouteList<SCALE> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_seq(Self::default())
    }
}

impl<'de, const SCALE: usize> de::Visitor<'de> for RouteList<SCALE> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of routes")
    }

    fn visit_seq<L: de::SeqAccess<'de>>(mut self, mut list: L) -> Result<Self, L::Error> {
        let mut bytes = 0;
        while let Some(route) = list.next_element::<Route>()? {
            bytes += route.regex_bytes();
            if self.0.len() == SCALE * MAX_ROUTES {
                return Err(de::Error::custom(RouteError::TooMany));
            }
            if bytes > SCALE * MAX_TOTAL_BYTES {
                return Err(de::Error::custom(too_much_memory()));
            }
            self.0.push(route);
        }
        Ok(self)
    }
}

/// A route's conditions on headers. One route can hold any number of regexes here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub(super) struct HeaderRules(pub BTreeMap<HeaderName, HeaderRule>);

impl<'de> Deserialize<'de> for HeaderRules {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self::default())
    }
}

impl<'de> de::Visitor<'de> for HeaderRules {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<M: de::MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        let mut bytes = 0;
        while let Some((name, rule)) = map.next_entry::<HeaderName, HeaderRule>()? {
            bytes += rule.regex_bytes();
            if bytes > MAX_TOTAL_BYTES {
                return Err(de::Error::custom(too_much_memory()));
            }
            self.0.insert(name, rule);
        }
        Ok(self)
    }
}

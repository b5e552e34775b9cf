//! Values with a long form (a map) and a short one (a word), such as `health: off`.
//!
//! `#[serde(untagged)]` would do this too, but it replaces every error inside the long form with
//! "did not match any variant".

use std::{fmt, marker::PhantomData};

use serde::{Deserialize, Deserializer, de};

use super::InvalidValue;

pub(crate) trait Shorthand: Sized {
    const EXPECTED: &'static str;
    type Long: for<'de> Deserialize<'de>;

    fn from_short(word: &str) -> Result<Self, InvalidValue>;
    fn from_long(long: Self::Long) -> Result<Self, InvalidValue>;
}

/// Implements `Deserialize` through [`Shorthand`].
macro_rules! deserialize_shorthand {
    ($($type:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::model::either_form(input)
            }
        }
    )+};
}

pub(crate) use deserialize_shorthand;

pub(crate) fn either_form<'de, T: Shorthand, D: Deserializer<'de>>(
    input: D,
) -> Result<T, D::Error> {
    input.deserialize_any(EitherForm(PhantomData))
}

struct EitherForm<T>(PhantomData<T>);

impl<'de, T: Shorthand> de::Visitor<'de> for EitherForm<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_str<E: de::Error>(self, word: &str) -> Result<T, E> {
        T::from_short(word).map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_map<M: de::MapAccess<'de>>(self, map: M) -> Result<T, M::Error> {
        let long = T::Long::deserialize(de::value::MapAccessDeserializer::new(map))?;
        T::from_long(long).map_err(de::Error::custom)
    }
}

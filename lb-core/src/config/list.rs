//! A setting that takes one value or several.

use std::{fmt, marker::PhantomData, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::model::InvalidValue;

const MAX_VALUES: usize = 1000;

/// A list that is never empty. It is written as one value, as a list, or as comma-separated text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OneOrMore<T>(Vec<T>);

impl<T> OneOrMore<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    fn new<E: de::Error>(values: Vec<T>) -> Result<Self, E> {
        if (1..=MAX_VALUES).contains(&values.len()) {
            return Ok(Self(values));
        }
        Err(E::custom(format!("list 1 to {MAX_VALUES} values, or leave the key out")))
    }
}

impl<T> From<OneOrMore<T>> for Vec<T> {
    fn from(values: OneOrMore<T>) -> Self {
        values.0
    }
}

impl<T: Serialize> Serialize for OneOrMore<T> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [only] => only.serialize(output),
            several => several.serialize(output),
        }
    }
}

impl<'de, T: Deserialize<'de> + FromStr<Err = InvalidValue>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(TextOrList(PhantomData))
    }
}

lb_input::impl_schema_any_of!(OneOrMore<T> where T, "one value or a list", T, Vec<T>);

struct TextOrList<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + FromStr<Err = InvalidValue>> de::Visitor<'de> for TextOrList<T> {
    type Value = OneOrMore<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text, or a list of it")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        let values = text.split(',').take(MAX_VALUES + 1).map(str::parse);
        OneOrMore::new(values.collect::<Result<_, _>>().map_err(E::custom)?)
    }

    fn visit_seq<S: de::SeqAccess<'de>>(self, list: S) -> Result<Self::Value, S::Error> {
        OneOrMore::new(Vec::deserialize(de::value::SeqAccessDeserializer::new(list))?)
    }
}

//! Scalars. A number or a boolean is converted to text first, so that each type needs one parser.

use std::{fmt, marker::PhantomData, num::NonZeroU32, str::FromStr};

use serde::{Serialize, de};

use crate::{InvalidValue, quoted};

/// Implements `Deserialize` through `FromStr`.
///
/// Use `deserialize_any` for values that may be written as numbers. Use `deserialize_str` for text,
/// so that YAML passes `1.10` on as written. The optional last argument is a type that the JSON
/// Schema allows besides a string.
#[macro_export]
macro_rules! deserialize_from_str {
    ($type:ty, $method:ident, $expected:literal $(, $form:ty)?) => {
        $crate::impl_schema_any_of!($type, $expected, $($form,)? String);

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.$method($crate::scalar_visitor($expected))
            }
        }
    };
}

/// Implements `Serialize` through `Display`.
#[macro_export]
macro_rules! serialize_as_text {
    ($($type:ty),+) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                output.collect_str(self)
            }
        }
    )+};
}

pub fn scalar_visitor<'de, T>(expected: &'static str) -> impl de::Visitor<'de, Value = T>
where
    T: FromStr<Err: fmt::Display>,
{
    ScalarVisitor { expected, parsed: PhantomData }
}

struct ScalarVisitor<T> {
    expected: &'static str,
    parsed: PhantomData<T>,
}

impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for ScalarVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }
}

/// Parses an integer. `5.0` is accepted, because some languages write every number with a fraction.
pub fn parse_integer<T: FromStr>(text: &str) -> Option<T> {
    let text = text.trim();
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}

/// A whole number from 1 to a million.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Count(NonZeroU32);

impl Count {
    const MAX: u32 = 1_000_000;

    pub const fn get(self) -> u32 {
        self.0.get()
    }
}

impl FromStr for Count {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match parse_integer::<NonZeroU32>(text) {
            Some(count) if count.get() <= Self::MAX => Ok(Self(count)),
            _ => Err(InvalidValue::new(format!(
                "{} is not a count; use a whole number from 1 to {}",
                quoted(text),
                Self::MAX
            ))),
        }
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

deserialize_from_str!(Count, deserialize_any, "a whole number", NonZeroU32);

/// A boolean, written as `true`, `yes`, `on` or `1`, or as `false`, `no`, `off` or `0`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Switch(pub bool);

impl FromStr for Switch {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(Self(true)),
            "false" | "no" | "off" | "0" => Ok(Self(false)),
            _ => Err(InvalidValue::new(format!("{} is neither true nor false", quoted(text)))),
        }
    }
}

deserialize_from_str!(Switch, deserialize_any, "true or false", bool);

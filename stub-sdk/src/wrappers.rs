//! This crate's own versions of the `lb-input` types that appear in its public API.
//!
//! `lb-core` re-exports the `lb-input` types. If this crate did so too, `stub_sdk::Port` and
//! `lb_core::model::Port` would be one type, and a program could not implement a trait for both.
//! No public signature or trait impl of this crate may mention an `lb-input` type.

use std::{fmt, str::FromStr};

/// A value that was rejected. The message gives the cause and the fix.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(lb_input::InvalidValue);

impl InvalidValue {
    pub fn new(message: impl Into<String>) -> Self {
        Self(lb_input::InvalidValue::new(message))
    }

    /// Adds the name of the field that held the value.
    pub fn in_field(self, field: impl Into<String>) -> FieldError {
        let lb_input::FieldError { field, message } = self.0.in_field(field);
        FieldError { field, message }
    }
}

impl fmt::Debug for InvalidValue {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

/// An [`InvalidValue`] with the name of the field that held it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct FieldError {
    pub field: String,
    pub message: String,
}

/// A port number from 1 to 65535.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(lb_input::Port);

impl Port {
    pub const fn get(self) -> u16 {
        self.0.get()
    }
}

impl FromStr for Port {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        text.parse().map(Self).map_err(InvalidValue)
    }
}

impl fmt::Debug for Port {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

lb_input::deserialize_from_str!(Port, deserialize_any, "a port", std::num::NonZeroU16);

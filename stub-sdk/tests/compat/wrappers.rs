//! Uses the whole released API of the two types that wrap those of `lb-input`. cargo-semver-checks
//! would not notice if a wrapper lacked a trait such as `FromStr`. A break shows as a compile error.

#![allow(deprecated, reason = "the released names are under test")]

use std::{
    error::Error,
    fmt::{Debug, Display},
    hash::Hash,
    panic::{RefUnwindSafe, UnwindSafe},
    str::FromStr,
};

use serde::de::DeserializeOwned;

/// The traits that both types have, including the auto traits.
fn is_value<T>()
where
    T: Clone + Debug + Display + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static,
{
}

type InvalidValue = stub_sdk::InvalidValue;
type Port = stub_sdk::Port;

#[test]
fn port() {
    fn has_traits<T: Copy + Ord + Hash + FromStr<Err = InvalidValue> + DeserializeOwned>() {}
    has_traits::<Port>();
    is_value::<Port>();
    const fn get(port: Port) -> u16 {
        Port::get(port)
    }
    let _ = get;
}

#[test]
#[cfg(feature = "schema")]
fn port_schema() {
    fn has_schema<T: schemars::JsonSchema>() {}
    has_schema::<Port>();
}

#[test]
fn invalid_value() {
    fn is_error<T: Error + Into<stub_sdk::Error>>(_: &T) {}
    fn check(message: impl Into<String>, field: impl Into<String>) {
        let error = InvalidValue::new(message);
        is_error(&error);
        // This crate does not export the type of the result, but its fields can be read.
        let error = InvalidValue::in_field(error, field);
        let _: &dyn Error = &error;
        let _: [String; 2] = [error.field, error.message];
    }
    is_value::<InvalidValue>();
    check("message", "field");
}

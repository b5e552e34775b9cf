//! A program that uses both libraries can implement one trait for the types that share a name.
//!
//! `lb_core::model::InvalidValue` and `lb_core::model::Port` are the `lb_input` types used here.

use stub_sdk::{Distribution, Fault, Health};

#[derive(Debug, thiserror::Error)]
enum ProgramError {
    #[error(transparent)]
    Core(#[from] lb_input::InvalidValue),
    #[error(transparent)]
    Stub(#[from] stub_sdk::InvalidValue),
}

struct PortNumber(u16);

impl From<lb_input::Port> for PortNumber {
    fn from(port: lb_input::Port) -> Self {
        Self(port.get())
    }
}

impl From<stub_sdk::Port> for PortNumber {
    fn from(port: stub_sdk::Port) -> Self {
        Self(port.get())
    }
}

#[test]
fn parsers_return_the_error_type_of_their_own_crate() {
    assert!(matches!("0".parse::<lb_input::Port>().unwrap_err().into(), ProgramError::Core(_)));
    for error in [
        "0".parse::<stub_sdk::Port>().unwrap_err(),
        "0".parse::<Health>().unwrap_err(),
        "0".parse::<Fault>().unwrap_err(),
        "0".parse::<Distribution>().unwrap_err(),
    ] {
        assert!(matches!(error.into(), ProgramError::Stub(_)));
    }
}

#[test]
fn wrappers_parse_and_print_like_the_shared_types() {
    for text in ["80", " 80.0", "0", "http"] {
        let (shared, own) = (text.parse::<lb_input::Port>(), text.parse::<stub_sdk::Port>());
        assert_eq!(format!("{own:?}"), format!("{shared:?}"));
        assert_eq!(
            own.map(|port| PortNumber::from(port).0).map_err(|error| error.to_string()),
            shared.map(|port| PortNumber::from(port).0).map_err(|error| error.to_string())
        );
    }
    assert_eq!(serde_json::from_str::<stub_sdk::Port>("80").unwrap().to_string(), "80");
    let error = stub_sdk::InvalidValue::new("too low").in_field("port");
    assert_eq!(error.to_string(), "port: too low");
}

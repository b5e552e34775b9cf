//! Uses the whole released API of each item in `reexports.txt`. These items come from `lb-input`,
//! where cargo-semver-checks cannot follow them. A break shows as a compile error.

#![allow(deprecated, reason = "the released names are under test")]

use std::{
    borrow::Cow,
    error::Error,
    fmt::{Debug, Display},
    hash::Hash,
    io,
    net::{IpAddr, SocketAddr},
    panic::{RefUnwindSafe, UnwindSafe},
    path::Path,
    str::FromStr,
    sync::Arc,
};

use serde::{Serialize, de::DeserializeOwned};

/// The traits that every one of these types has, including the auto traits.
fn is_value<T>()
where
    T: Clone + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static,
{
}

/// A value that is read from text or through serde.
fn is_parsed<T: FromStr<Err = InvalidValue> + DeserializeOwned>() {}

fn is_error<T: Error>() {}

#[cfg(feature = "schema")]
fn has_schema<T: schemars::JsonSchema>() {}

type ConfigError = lb_core::config::ConfigError;
type Count = lb_core::model::Count;
type FieldError = lb_core::model::FieldError;
type Fields = lb_core::config::Fields;
type Host = lb_core::model::Host;
type InvalidValue = lb_core::model::InvalidValue;
type Port = lb_core::model::Port;
type Scheme = lb_core::model::Scheme;
type ServerUrl = lb_core::model::ServerUrl;
type Switch = lb_core::model::Switch;

#[test]
fn host() {
    use lb_core::model::Host::*;
    fn has_traits<T: Ord + Hash + Display + Serialize>() {}
    has_traits::<Host>();
    is_value::<Host>();
    is_parsed::<Host>();
    let _: fn(IpAddr) -> Host = Ip;
    let _: fn(Arc<str>) -> Host = Name;
    let _ = |host: Host| match host {
        Ip(_) | Name(_) => (),
    };
}

#[test]
fn port() {
    fn has_traits<T: Copy + Ord + Hash + Display>() {}
    has_traits::<Port>();
    is_value::<Port>();
    is_parsed::<Port>();
    const fn get(port: Port) -> u16 {
        Port::get(port)
    }
    let _ = get;
}

#[test]
fn scheme() {
    use lb_core::model::Scheme::*;
    fn has_traits<T: Copy + Default + Ord + Hash + Display + Serialize>() {}
    has_traits::<Scheme>();
    is_value::<Scheme>();
    is_parsed::<Scheme>();
    const _: &str = Scheme::as_str(Http);
    let _ = |scheme: Scheme| match scheme {
        Http | Https | Tcp | Udp => (),
    };
    assert_eq!([Http, Https, Tcp, Udp].map(|scheme| scheme as u8), [0, 1, 2, 3]);
}

#[test]
fn server_url() {
    fn has_traits<T: Ord + Hash + Display + Serialize>() {}
    has_traits::<ServerUrl>();
    is_value::<ServerUrl>();
    is_parsed::<ServerUrl>();
    let _: fn(Host, Port) -> ServerUrl = ServerUrl::new;
    let _: fn(ServerUrl, Scheme) -> ServerUrl = ServerUrl::with_scheme;
    let _: fn(&ServerUrl) -> Scheme = ServerUrl::scheme;
    let _: fn(&ServerUrl) -> String = ServerUrl::brief;
    let _: fn(&ServerUrl) -> &Host = ServerUrl::host;
    let _: fn(&ServerUrl) -> u16 = ServerUrl::port;
    let _: fn(&ServerUrl) -> String = ServerUrl::authority;
    let _: fn(&ServerUrl) -> Option<SocketAddr> = ServerUrl::socket_addr;
    let _: fn(ServerUrl, IpAddr) -> ServerUrl = ServerUrl::seen_from;
}

#[test]
fn count() {
    fn has_traits<T: Copy + Ord + Display + Serialize>() {}
    has_traits::<Count>();
    is_value::<Count>();
    is_parsed::<Count>();
    const fn get(count: Count) -> u32 {
        Count::get(count)
    }
    let _ = get;
}

#[test]
fn switch() {
    fn has_traits<T: Copy + Default + Serialize>() {}
    has_traits::<Switch>();
    is_value::<Switch>();
    is_parsed::<Switch>();
    let lb_core::model::Switch(is_on) = lb_core::model::Switch(true);
    let _: bool = is_on;
}

#[test]
fn errors() {
    is_value::<InvalidValue>();
    is_error::<InvalidValue>();
    fn in_field(message: impl Into<String>, field: impl Into<String>) -> FieldError {
        InvalidValue::in_field(InvalidValue::new(message), field)
    }

    is_value::<FieldError>();
    is_error::<FieldError>();
    let FieldError { field, message } = in_field("message", "field");
    let _: [&String; 2] = [&field, &message];
    let _ = FieldError { field, message };

    is_value::<ConfigError>();
    is_error::<ConfigError>();
    let _: fn(&ConfigError) -> Option<String> = ConfigError::place;
}

#[test]
fn functions_and_constants() {
    type Decoded<'a> = Result<Cow<'a, str>, InvalidValue>;
    const _: u16 = lb_core::config::ADMIN_PORT;
    let _: fn(&str) -> Result<ServerUrl, InvalidValue> = lb_core::config::admin_url;
    let _: fn(&[u8]) -> Decoded<'_> = lb_core::config::decode_text;
    let _: fn(&Path, usize) -> io::Result<Vec<u8>> = lb_core::config::read_at_most;
    let _: fn(&io::Error) -> String = lb_core::model::file_trouble;
    let _: fn(&str) -> String = lb_core::model::quoted;
    let _: fn(&str, &[&str]) -> String = lb_core::model::unknown_key;

    fn convert<T: DeserializeOwned>(settings: &impl Serialize) -> Result<T, FieldError> {
        let fields: Fields = lb_core::config::to_fields(settings);
        let fields: serde_json::Map<String, serde_json::Value> = fields;
        lb_core::config::from_fields::<T>(fields)
    }
    let _ = convert::<Fields>(&());
}

#[test]
#[cfg(feature = "schema")]
fn schemas() {
    has_schema::<Count>();
    has_schema::<Host>();
    has_schema::<Port>();
    has_schema::<Scheme>();
    has_schema::<ServerUrl>();
    has_schema::<Switch>();
}

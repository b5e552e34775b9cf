//! Why the balancer did not start or reload, each with its fix.

use std::{io, net::SocketAddr, path::PathBuf};

use lb_core::{
    config::ConfigError,
    model::{FieldError, InvalidValue, describe_io_error},
    registry::RegistryError,
    store::StoreError,
};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Registry(#[from] RegistryError),
    /// The field is the flag, variable or key that holds the value.
    #[error(transparent)]
    Setting(#[from] FieldError),
    #[error("cannot write the {what} {} ({}); check its folder and its permissions", path.display(), describe_io_error(error))]
    Write { what: &'static str, path: PathBuf, error: io::Error },
    #[error("cannot take over from the running process: {0}")]
    Handover(io::Error),
    #[error("cannot listen on {address}: {}", listen_advice(error, flag))]
    Listen { address: SocketAddr, flag: String, error: io::Error },
    #[error(
        "the admin address {0} is open to other machines and has no token; set \
         STEELYARD_ADMIN_TOKEN (`openssl rand -hex 24` makes one), or keep it on 127.0.0.1"
    )]
    OpenAdmin(SocketAddr),
    #[error("cannot start the demo's stubs: {0}")]
    Demo(#[from] stub_sdk::Error),
    #[error("the system refused a resource ({0}); raise `ulimit -n` and `-u`, or lower --workers")]
    System(#[from] io::Error),
}

impl StartError {
    /// The message for callers who may not read the config file. A config error quotes the file,
    /// which may hold secrets.
    pub fn redacted(&self) -> String {
        match self {
            Self::Config(error) => error
                .location()
                .map(|location| format!("{location} is not valid; `steelyard check` says why")),
            _ => None,
        }
        .unwrap_or_else(|| self.to_string())
    }

    pub fn setting(name: &str, problem: impl Into<String>) -> Self {
        InvalidValue::new(problem).in_field(name).into()
    }
}

fn listen_advice(error: &io::Error, flag: &str) -> String {
    let (cause, fix) = match error.kind() {
        io::ErrorKind::AddrInUse => {
            ("it is in use".into(), "stop what holds it, or choose another")
        }
        io::ErrorKind::PermissionDenied => (
            "ports below 1024 need privileges".into(),
            "grant CAP_NET_BIND_SERVICE, or choose another",
        ),
        io::ErrorKind::AddrNotAvailable => {
            ("this machine has no such address".into(), "choose one that it has")
        }
        _ => (error.to_string(), "choose another"),
    };
    format!("{cause}; {fix} with {flag}")
}

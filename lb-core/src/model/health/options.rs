//! The health keys that [`HealthSettings`] has no public field for.
//!
//! `HealthSettings` and `HealthPolicy` are released with all fields public, and are themselves
//! fields of such structs, up to `Config`. So they cannot grow. Newer keys travel in a private field
//! of their [`ProbeHeaders`], and everything else reads them through `options()`.

use serde::{Deserialize, Serialize, Serializer};

use super::{HealthPolicy, HealthSettings, ProbeHeaders};
use crate::model::{ConfigDuration, Port};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProbeOptions {
    /// The HTTP probe is a call of `grpc.health.v1.Health/Check`.
    pub is_grpc: bool,
    /// The service that a gRPC probe asks about. Without it, the probe asks about the whole server.
    pub service: Option<String>,
    /// The port to probe, if it is not the server's own.
    #[serde(serialize_with = "port_as_number")]
    pub port: Option<Port>,
    /// For this long, the failures of a server that has not passed yet do not count.
    pub start_period: Option<ConfigDuration>,
}

impl ProbeOptions {
    const NONE: &Self = &Self { is_grpc: false, service: None, port: None, start_period: None };

    pub(super) fn is_empty(&self) -> bool {
        self == Self::NONE
    }
}

pub(super) fn port_as_number<S: Serializer>(
    port: &Option<Port>,
    output: S,
) -> Result<S::Ok, S::Error> {
    port.map(Port::get).serialize(output)
}

impl HealthSettings {
    pub fn options(&self) -> &ProbeOptions {
        self.headers.as_ref().map_or(ProbeOptions::NONE, |headers| &headers.options)
    }

    #[must_use]
    pub fn with_options(self, options: ProbeOptions) -> Self {
        let headers = match self.written_headers().cloned() {
            None if options.is_empty() => None,
            written => Some(written.unwrap_or_default().with_options(options)),
        };
        Self { headers, ..self }
    }

    /// The `headers` key, which is absent if the field only carries the options.
    pub(super) fn written_headers(&self) -> Option<&ProbeHeaders> {
        self.headers.as_ref().filter(|it| it.options.is_empty() || it.iter().next().is_some())
    }
}

impl HealthPolicy {
    pub fn options(&self) -> &ProbeOptions {
        &self.http.headers.options
    }
}

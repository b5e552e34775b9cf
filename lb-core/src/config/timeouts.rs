//! How long each step of a request may take.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::ConfigDuration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeouts {
    /// From the first byte of the client's request head to its last.
    pub request_head: Duration,
    pub connect: Duration,
    /// From the end of the request to the head of the server's response.
    pub response: Duration,
    /// How long a body may make no progress in either direction.
    pub idle: Duration,
    /// How long an upgraded connection, such as a WebSocket, may be idle.
    pub tunnel: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            request_head: Duration::from_secs(30),
            connect: Duration::from_secs(3),
            response: Duration::from_secs(60),
            idle: Duration::from_secs(5 * 60),
            tunnel: Duration::from_secs(60 * 60),
        }
    }
}

/// A `timeouts` section as written on a pool or a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a section such as {connect: 3s, response: 60s}")]
pub struct TimeoutSettings {
    request_head: Option<ConfigDuration>,
    connect: Option<ConfigDuration>,
    response: Option<ConfigDuration>,
    idle: Option<ConfigDuration>,
    tunnel: Option<ConfigDuration>,
}

impl TimeoutSettings {
    pub fn over(self, base: Timeouts) -> Timeouts {
        Timeouts {
            request_head: self.request_head.map_or(base.request_head, ConfigDuration::get),
            connect: self.connect.map_or(base.connect, ConfigDuration::get),
            response: self.response.map_or(base.response, ConfigDuration::get),
            idle: self.idle.map_or(base.idle, ConfigDuration::get),
            tunnel: self.tunnel.map_or(base.tunnel, ConfigDuration::get),
        }
    }
}

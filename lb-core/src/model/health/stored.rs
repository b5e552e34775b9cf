//! How a stored server holds its health settings.
//!
//! A node of an earlier release rejects a key in `health` that it does not know, but ignores one
//! beside it. So the options are stored beside it.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{HealthSettings, ProbeOptions};

#[derive(Serialize, Deserialize)]
struct Fields {
    health: HealthSettings,
    #[serde(default, skip_serializing_if = "ProbeOptions::is_empty")]
    health_options: ProbeOptions,
}

pub fn serialize<S: Serializer>(health: &HealthSettings, output: S) -> Result<S::Ok, S::Error> {
    let health_options = health.options().clone();
    let health = health.clone().with_options(ProbeOptions::default());
    Fields { health, health_options }.serialize(output)
}

pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<HealthSettings, D::Error> {
    let Fields { health, health_options } = Fields::deserialize(input)?;
    Ok(if health_options.is_empty() { health } else { health.with_options(health_options) })
}

//! Overrides of a server's settings, made through the API. They are stored apart from the server's
//! spec, so that neither a new registration nor a reload undoes them.

use serde::{Deserialize, Deserializer, Serialize};

use super::{Count, Quota, Switch, Weight};

/// The values an operator has set on a server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerEdits {
    pub weight: Option<Weight>,
    pub backup: Option<bool>,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
    pub drain: Option<bool>,
}

impl ServerEdits {
    /// The names of the fields that are set.
    pub fn fields(&self) -> Vec<String> {
        [
            ("weight", self.weight.is_some()),
            ("backup", self.backup.is_some()),
            ("max_connections", self.max_connections.is_some()),
            ("quota", self.quota.is_some()),
            ("drain", self.drain.is_some()),
        ]
        .into_iter()
        .filter(|(_, set)| *set)
        .map(|(field, _)| field.to_owned())
        .collect()
    }
}

/// The body of `PATCH /api/servers/{id}`. An absent field is left unchanged, and `null` removes the
/// field's override.
#[derive(Clone, Debug, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object such as {\"weight\": 5}")]
pub struct ServerPatch {
    #[serde(deserialize_with = "present")]
    pub weight: Option<Option<Weight>>,
    #[serde(deserialize_with = "present")]
    pub backup: Option<Option<Switch>>,
    #[serde(deserialize_with = "present")]
    pub max_connections: Option<Option<Count>>,
    #[serde(deserialize_with = "present")]
    pub quota: Option<Option<Quota>>,
    #[serde(deserialize_with = "present")]
    pub drain: Option<Option<Switch>>,
}

impl ServerPatch {
    pub fn drain(drain: bool) -> Self {
        Self { drain: Some(Some(Switch(drain))), ..Self::default() }
    }

    pub fn applied_to(&self, edits: &ServerEdits) -> ServerEdits {
        let switched = |patch: Option<Option<Switch>>, old: Option<bool>| {
            patch.map_or(old, |new| new.map(|switch| switch.0))
        };
        ServerEdits {
            weight: self.weight.unwrap_or(edits.weight),
            backup: switched(self.backup, edits.backup),
            max_connections: self.max_connections.unwrap_or(edits.max_connections),
            quota: self.quota.unwrap_or(edits.quota),
            drain: switched(self.drain, edits.drain),
        }
    }
}

/// Distinguishes `null` from an absent field. By default, serde reads both as `None`.
fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(input).map(Some)
}

//! Reads a whole config file.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    path::Path,
};

use lb_input::{FileErrorExt, yaml};

use super::{
    CertificateStore, Config, ConfigError, PoolSettings, decode_text, file, pool::AddedPoolKeys,
    read_at_most, to_fields,
};
use crate::model::{InvalidValue, PoolName};

const MAX_FILE_BYTES: usize = 4 * 1024 * 1024;

/// The parsed config file. It is the open successor of [`Config`], whose fields and methods it also
/// gives access to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BalancerConfig {
    pub(super) released: Config,
    pub(super) added_pool_keys: BTreeMap<PoolName, AddedPoolKeys>,
}

impl BalancerConfig {
    /// Reads a config file and the certificates that it names. Relative paths are resolved against
    /// the file's folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let if_too_large = "is over 4 MiB; let servers register instead of listing them all";
        let bytes = read_at_most(path, MAX_FILE_BYTES)
            .map_err(|error| ConfigError::unreadable(&error, if_too_large).in_file(path))?;
        let mut config = Self::parse(&bytes).map_err(|error| error.in_file(path))?;
        config.resolve_relative_paths(path.parent().unwrap_or(Path::new("")));
        config.keyring = CertificateStore::read(&config)
            .map_err(|error| ConfigError::new(error).in_file(path))?;
        Ok(config)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = decode_text(bytes).map_err(ConfigError::new)?;
        let mut config = file::parse(&text)?;
        config.add_stream_pools();
        config.check().map_err(|error| {
            ConfigError::new(&error).at_line(yaml::line_of(&text, &error.field))
        })?;
        Ok(config)
    }

    /// All of a pool's keys, or `None` if the file does not list the pool.
    pub fn pool_settings(&self, name: &PoolName) -> Option<PoolSettings> {
        let added = self.added_pool_keys.get(name).cloned().unwrap_or_default();
        Some(PoolSettings::join(self.pools.get(name)?.clone(), added))
    }

    /// Fails if that would lose a key, so that no setting is ignored silently.
    pub(super) fn into_released(self) -> Result<Config, ConfigError> {
        for (name, added) in &self.added_pool_keys {
            if let Some(key) = to_fields(added).keys().next() {
                let advice = "`Config` cannot hold this key; read the file with `BalancerConfig`";
                let error = InvalidValue::new(advice).in_field(format!("pools.{name}.{key}"));
                return Err(ConfigError::new(error));
            }
        }
        Ok(self.released)
    }
}

impl From<Config> for BalancerConfig {
    fn from(released: Config) -> Self {
        Self { released, ..Self::default() }
    }
}

impl Deref for BalancerConfig {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.released
    }
}

impl DerefMut for BalancerConfig {
    fn deref_mut(&mut self) -> &mut Config {
        &mut self.released
    }
}

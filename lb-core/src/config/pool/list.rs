//! The config file's `pools` section. Aliases can repeat a list of servers in every pool, so reading
//! stops as soon as a limit is passed.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Deserializer, de};

use super::PoolSettings;
use crate::{
    config::{MAX_POOLS, MAX_SERVERS},
    model::{InvalidValue, PoolName},
};

#[derive(Default)]
pub(in crate::config) struct PoolList(pub BTreeMap<PoolName, PoolSettings>);

impl PoolList {
    pub fn check_counts(pools: usize, servers: usize) -> Result<(), InvalidValue> {
        if pools > MAX_POOLS || servers > MAX_SERVERS {
            let advice = format!("too many; keep to {MAX_POOLS} pools and {MAX_SERVERS} servers");
            return Err(InvalidValue::new(advice));
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for PoolList {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self::default())
    }
}

impl<'de> de::Visitor<'de> for PoolList {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<M: de::MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        let mut servers = 0;
        while let Some((name, pool)) = map.next_entry::<PoolName, Option<PoolSettings>>()? {
            let pool = pool.unwrap_or_default();
            servers += pool.servers.len();
            self.0.insert(name, pool);
            Self::check_counts(self.0.len(), servers).map_err(de::Error::custom)?;
        }
        Ok(self)
    }
}

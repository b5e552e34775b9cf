//! The certificates and keys that a config file names, loaded and validated.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use rustls::ServerConfig;

use super::{CertificateFiles, ClientTls, TlsVersion, pem::Identity, server::server_config};
use crate::{
    config::Config,
    model::{CertificateView, FieldError, InvalidValue, PoolName},
};

#[derive(Clone, Debug, Default)]
pub struct CertificateStore {
    pub proxy: Option<Arc<ServerConfig>>,
    pub admin: Option<Arc<ServerConfig>>,
    pub pools: BTreeMap<PoolName, Arc<ClientTls>>,
    /// The certificates that the balancer presents, to clients or to servers.
    pub certificates: Vec<CertificateView>,
}

impl PartialEq for CertificateStore {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates && self.pools.keys().eq(other.pools.keys())
    }
}

impl CertificateStore {
    pub fn read(config: &Config) -> Result<Self, FieldError> {
        let mut store = Self::default();
        let invalid = |key: &'static str| {
            move |error: rustls::Error| InvalidValue::new(error.to_string()).in_field(key)
        };
        if let Some(tls) = &config.tls {
            if tls.certificates.is_empty() {
                let advice = "missing; list at least one, like [{cert: site.pem, key: site.key}]";
                return Err(InvalidValue::new(advice).in_field("tls.certificates"));
            }
            let read = |(index, files)| store.identity(format!("tls.certificates[{index}]"), files);
            let identities =
                tls.certificates.iter().enumerate().map(read).collect::<Result<_, _>>()?;
            let built = server_config(
                identities,
                tls.min_version.unwrap_or_default(),
                &["h2", "http/1.1", "http/1.0"],
            );
            store.proxy = Some(built.map_err(invalid("tls"))?);
        }
        if let Some(files) = &config.admin.tls {
            let identity = store.identity("admin.tls".to_owned(), files)?;
            let built = server_config(vec![identity], TlsVersion::default(), &["http/1.1"]);
            store.admin = Some(built.map_err(invalid("admin.tls"))?);
        }
        for (name, settings) in
            config.pools.iter().filter_map(|(name, pool)| Some((name, pool.tls.as_ref()?)))
        {
            let setting = format!("pools.{name}.tls");
            let client = ClientTls::load(settings).map_err(|error| error.in_field(&setting))?;
            if let (Some(identity), Some(file)) = (&client.identity, &settings.cert) {
                store.add_view(setting, file, identity);
            }
            store.pools.insert(name.clone(), Arc::new(client));
        }
        Ok(store)
    }

    fn identity(
        &mut self,
        setting: String,
        files: &CertificateFiles,
    ) -> Result<Identity, FieldError> {
        let identity = Identity::read(files).map_err(|error| error.in_field(&setting))?;
        self.add_view(setting, &files.cert, &identity);
        Ok(identity)
    }

    fn add_view(
        &mut self,
        setting: String,
        file: &Path,
        Identity { names, expires_at, .. }: &Identity,
    ) {
        let (file, names) = (file.display().to_string(), names.clone());
        self.certificates.push(CertificateView { setting, file, names, expires_at: *expires_at });
    }
}

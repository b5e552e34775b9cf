//! The balancer as a TLS server.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::SystemTime,
};

use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::Ticketer,
    server::{ClientHello, ProducesTickets, ResolvesServerCert, ServerSessionMemoryCache},
    sign::CertifiedKey,
    version::{TLS12, TLS13},
};

use super::{
    PROVIDER, TlsVersion,
    pem::{Identity, as_wildcard},
};
use crate::model::Timestamp;

// The ticket keys and the session cache last as long as the process, so that sessions resume across
// reloads.
static TICKETS: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
    LazyLock::new(Ticketer::new);
/// The session cache, for TLS 1.2 clients that do not support tickets.
static SESSIONS: LazyLock<Arc<ServerSessionMemoryCache>> =
    LazyLock::new(|| ServerSessionMemoryCache::new(8192));

pub fn server_config(
    identities: Vec<Identity>,
    min_version: TlsVersion,
    protocols: &[&str],
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let versions = if min_version == TlsVersion::V13 { &[&TLS13][..] } else { &[&TLS13, &TLS12] };
    let builder =
        ServerConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(versions)?;
    let mut config =
        builder.with_no_client_auth().with_cert_resolver(Arc::new(SniResolver::new(identities)));
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    (config.ticketer, config.session_storage) = (TICKETS.clone()?, SESSIONS.clone());
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct SniResolver {
    identities: Vec<Identity>,
    /// For each name, the indexes of the identities that list it. Wildcards are keys as written,
    /// such as `*.example.com`.
    by_name: HashMap<String, Vec<usize>>,
}

impl SniResolver {
    fn new(identities: Vec<Identity>) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for (index, identity) in identities.iter().enumerate() {
            identity
                .names
                .iter()
                .for_each(|name| by_name.entry(name.clone()).or_default().push(index));
        }
        Self { identities, by_name }
    }

    fn with_names<'a>(
        &'a self,
        names: impl IntoIterator<Item = &'a String>,
    ) -> impl Iterator<Item = &'a Identity> {
        let indexes = names.into_iter().filter_map(|name| self.by_name.get(name)).flatten();
        indexes.map(|&index| &self.identities[index])
    }
}

impl ResolvesServerCert for SniResolver {
    /// Prefers an exact match, then a wildcard. If nothing matches, the names of the first
    /// certificate stand in for the client's. If several match, avoids a certificate that has expired
    /// or whose key type the client does not support.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (name, now) =
            (hello.server_name().unwrap_or_default(), Timestamp::from(SystemTime::now()));
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let is_supported = |identity: &&Identity| {
            identity.key.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        let drawbacks = |identity: &&Identity| (!is_supported(identity), identity.expires_at < now);
        let wildcard = as_wildcard(&name);
        let best = self.with_names([&name].into_iter().chain(&wildcard)).min_by_key(drawbacks);
        let default = || {
            let first = self.identities.first()?;
            let alike = [first].into_iter().chain(self.with_names(&first.names));
            // Any certificate that the client supports is better than a failed handshake.
            (alike.min_by_key(drawbacks).filter(is_supported))
                .or_else(|| self.identities.iter().min_by_key(drawbacks))
        };
        best.or_else(default).map(|identity| identity.key.clone())
    }
}

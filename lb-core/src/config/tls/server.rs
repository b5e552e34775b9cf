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
}

impl ResolvesServerCert for SniResolver {
    /// Prefers an exact match, then a wildcard. If nothing matches, uses the first certificate. If
    /// several match, avoids a certificate that has expired or whose key type the client does not
    /// support.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (name, now) =
            (hello.server_name().unwrap_or_default(), Timestamp::from(SystemTime::now()));
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let names = [as_wildcard(&name), Some(name)].into_iter().rev().flatten();
        let matching = names.filter_map(|name| self.by_name.get(&name)).flatten();
        let drawbacks = |identity: &&Identity| {
            (
                identity.key.key.choose_scheme(hello.signature_schemes()).is_none(),
                identity.expires_at < now,
            )
        };
        let best = matching.map(|&index| &self.identities[index]).min_by_key(drawbacks);
        best.or(self.identities.first()).map(|identity| identity.key.clone())
    }
}

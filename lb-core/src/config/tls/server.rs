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

// Both last as long as the process, so that sessions resume across reloads.
static TICKETS: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
    LazyLock::new(Ticketer::new);
/// For TLS 1.2 clients that take no tickets.
static SESSIONS: LazyLock<Arc<ServerSessionMemoryCache>> =
    LazyLock::new(|| ServerSessionMemoryCache::new(8192));

pub fn server_config(
    identities: Vec<Identity>,
    oldest: TlsVersion,
    protocols: &[&str],
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let versions = if oldest == TlsVersion::V13 { &[&TLS13][..] } else { &[&TLS13, &TLS12] };
    let builder =
        ServerConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(versions)?;
    let mut config =
        builder.with_no_client_auth().with_cert_resolver(Arc::new(ByName::new(identities)));
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    (config.ticketer, config.session_storage) = (TICKETS.clone()?, SESSIONS.clone());
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct ByName {
    identities: Vec<Identity>,
    /// The indexes of those that have a name, wildcards as they are written.
    holders: HashMap<String, Vec<usize>>,
}

impl ByName {
    fn new(identities: Vec<Identity>) -> Self {
        let mut holders = HashMap::<_, Vec<_>>::new();
        for (index, identity) in identities.iter().enumerate() {
            identity
                .names
                .iter()
                .for_each(|name| holders.entry(name.clone()).or_default().push(index));
        }
        Self { identities, holders }
    }
}

impl ResolvesServerCert for ByName {
    /// The name itself, then a wildcard, and with neither the first. Where several fit, it passes
    /// over one that has expired, or whose kind of key the client does not know.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (name, now) =
            (hello.server_name().unwrap_or_default(), Timestamp::from(SystemTime::now()));
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let holders = [as_wildcard(&name), Some(name)].into_iter().rev().flatten();
        let holders = holders.filter_map(|name| self.holders.get(&name)).flatten();
        let flaws = |identity: &&Identity| {
            (
                identity.key.key.choose_scheme(hello.signature_schemes()).is_none(),
                identity.expires_at < now,
            )
        };
        let best = holders.map(|&index| &self.identities[index]).min_by_key(flaws);
        best.or(self.identities.first()).map(|identity| identity.key.clone())
    }
}

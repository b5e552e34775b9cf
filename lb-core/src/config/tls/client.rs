//! The balancer as a TLS client.

use std::sync::{Arc, LazyLock};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
    sign::SingleCertAndKey,
};

use super::{
    CertificateFiles, PROVIDER, PoolTls,
    pem::{self, Identity},
    signature,
};
use crate::{
    config::Protocol,
    model::{Host, InvalidValue, Switch},
};

/// The system's root certificates, loaded on first use. `SSL_CERT_FILE` and `SSL_CERT_DIR` override
/// their location.
static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

#[derive(Debug)]
pub struct ClientTls {
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
    server_name: Option<Host>,
    pub(super) identity: Option<Identity>,
}

impl ClientTls {
    /// Reads the files that `settings` name.
    pub fn load(settings: &PoolTls) -> Result<Self, InvalidValue> {
        let verifier = match (&settings.ca, settings.verify) {
            (Some(_), Some(Switch(false))) => {
                return Err(InvalidValue::new(
                    "`ca` is of no use with `verify: false`; remove one",
                ));
            }
            (None, Some(Switch(false))) => Verifier::Disabled,
            (None, _) => Verifier::SystemRoots,
            (Some(path), _) => {
                let (listed, mut roots) = (pem::read_certificates(path)?, RootCertStore::empty());
                roots.add_parsable_certificates(listed.iter().cloned());
                Verifier::CustomCa { roots, listed }
            }
        };
        let identity = match (settings.cert.clone(), settings.key.clone()) {
            (Some(cert), key) => Some(Identity::read(&CertificateFiles { cert, key })?),
            (None, Some(_)) => {
                return Err(InvalidValue::new("has a `key` and no `cert`; add that"));
            }
            (None, None) => None,
        };
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| InvalidValue::new(error.to_string()))?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &identity {
            Some(identity) => builder
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone()))),
            None => builder.with_no_client_auth(),
        };
        // A resumed session presents no certificate, so a server would still pass after its
        // certificate had expired or been replaced.
        config.resumption = Resumption::disabled();
        let with_alpn = |name: &str| {
            let mut config = config.clone();
            config.alpn_protocols = vec![name.into()];
            Arc::new(config)
        };
        let server_name = settings.server_name.clone();
        Ok(Self { http1: with_alpn("http/1.1"), http2: with_alpn("h2"), server_name, identity })
    }

    /// The settings and the server name for a handshake with `host`.
    pub fn client_config(
        &self,
        host: &Host,
        protocol: Protocol,
    ) -> std::io::Result<(Arc<ClientConfig>, ServerName<'static>)> {
        let name = match self.server_name.as_ref().unwrap_or(host) {
            Host::Ip(ip) => (*ip).into(),
            Host::Name(name) => {
                name.trim_end_matches('.').to_owned().try_into().map_err(std::io::Error::other)?
            }
        };
        Ok((if protocol == Protocol::Http2 { &self.http2 } else { &self.http1 }.clone(), name))
    }
}

#[derive(Debug)]
enum Verifier {
    SystemRoots,
    CustomCa { roots: RootCertStore, listed: Vec<CertificateDer<'static>> },
    Disabled,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let roots = match self {
            Self::Disabled => return Ok(ServerCertVerified::assertion()),
            Self::CustomCa { listed, .. } if listed.contains(leaf) => {
                return verify_pinned(leaf, name, now);
            }
            Self::CustomCa { roots, .. } => roots,
            Self::SystemRoots => &SYSTEM_ROOTS,
        };
        let (parsed, algorithms) =
            (ParsedCertificate::try_from(leaf)?, PROVIDER.signature_verification_algorithms);
        verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms.all)?;
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        signature::verify_tls12(message, signer, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        signature::verify_tls13(message, signer, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// Verifies a server that presents the exact certificate given as `ca`. `openssl req -x509` marks a
/// self-signed certificate as a CA, and the standard check refuses a CA certificate from a server.
fn verify_pinned(
    leaf: &CertificateDer,
    name: &ServerName,
    now: UnixTime,
) -> Result<ServerCertVerified, Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    let (names, name) = (pem::names(&parsed), name.to_str().to_ascii_lowercase());
    if pem::expiry(&parsed).unix_millis() / 1000 < now.as_secs() {
        return Err(CertificateError::Expired.into());
    }
    if parsed.validity().not_before.timestamp() > now.as_secs().cast_signed() {
        return Err(CertificateError::NotValidYet.into());
    }
    let is_named =
        pem::as_wildcard(&name).into_iter().chain([name]).any(|name| names.contains(&name));
    is_named.then(ServerCertVerified::assertion).ok_or(CertificateError::NotValidForName.into())
}

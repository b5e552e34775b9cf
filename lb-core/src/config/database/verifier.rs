//! Checks a PostgreSQL server's certificate by libpq's rules, which differ from a browser's.

use std::{net::IpAddr, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        VerifierBuilderError, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime},
};
use x509_parser::{certificate::X509Certificate, extensions::GeneralName, parse_x509_certificate};

use crate::config::tls::signature;

/// The CAs that may vouch for the server.
#[derive(Debug)]
pub(super) struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    /// The self-signed certificates of the root file. A server may present one as its own.
    pinned: Vec<CertificateDer<'static>>,
    /// The other certificates of the root file. They can complete a chain, but not end it.
    intermediates: Vec<CertificateDer<'static>>,
    has_name_constraints: bool,
}

impl Trust {
    /// Trusts only the certificates of one file.
    pub fn listed(
        listed: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let (roots, intermediates): (Vec<_>, _) = listed
            .into_iter()
            .partition(|der| parse(der).is_ok_and(|it| it.subject() == it.issuer()));
        // A pinned certificate would skip the revocation lists.
        let pinned = if revoked.is_empty() { roots.clone() } else { Vec::new() };
        Ok(Self { pinned, intermediates, ..Self::of_roots(roots, revoked, provider)? })
    }

    pub fn system(
        revoked: Vec<CertificateRevocationListDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        Self::of_roots(rustls_native_certs::load_native_certs().certs, revoked, provider)
    }

    fn of_roots(
        certificates: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        let has_name_constraints = roots.roots.iter().any(|root| root.name_constraints.is_some());
        let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        let built = builder.with_crls(revoked).enforce_revocation_expiration().build();
        let chains = built.map_err(|error| match error {
            VerifierBuilderError::NoRootAnchors => {
                "holds no root certificate; add the self-signed one that ends the chain".to_owned()
            }
            other => format!("has an unusable revocation list ({other}); issue it as version 2"),
        })?;
        Ok(Self { chains, pinned: Vec::new(), intermediates: Vec::new(), has_name_constraints })
    }
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// With `None`, any certificate is accepted.
    pub trust: Option<Trust>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        presented: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, chain) = (parse(leaf)?, [presented, &trust.intermediates].concat());
        if trust.pinned.contains(leaf) {
            check_dates(&parsed, now)?;
        } else {
            match trust.chains.verify_server_cert(leaf, &chain, name, &[], now) {
                Ok(verified) => return Ok(verified),
                // The name is checked last, so the chain is valid.
                Err(Error::InvalidCertificate(
                    CertificateError::NotValidForName
                    | CertificateError::NotValidForNameContext { .. },
                )) => {}
                Err(error) => return Err(error),
            }
        }
        // A CA's name constraints have been checked only against the standard kinds of name.
        let is_constrained = |der: &CertificateDer| {
            parse(der).is_ok_and(|it| !matches!(it.name_constraints(), Ok(None)))
        };
        let is_unconstrained = !trust.has_name_constraints && !chain.iter().any(is_constrained);
        match !self.checks_name || (is_unconstrained && has_name(&parsed, &name.to_str())) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::NotValidForName.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        signature::verify_tls12(message, signer, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        signature::verify_tls13(message, signer, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, CertificateError> {
    parse_x509_certificate(der).map(|(_, parsed)| parsed).map_err(|_| CertificateError::BadEncoding)
}

fn check_dates(certificate: &X509Certificate, now: UnixTime) -> Result<(), CertificateError> {
    match (certificate.validity(), now.as_secs().cast_signed()) {
        (validity, now) if now < validity.not_before.timestamp() => {
            Err(CertificateError::NotValidYet)
        }
        (validity, now) if now > validity.not_after.timestamp() => Err(CertificateError::Expired),
        _ => Ok(()),
    }
}

/// Any alternative name may match. The common name counts only if no alternative name is of the
/// host's kind, which is either a DNS name or an IP address.
fn has_name(certificate: &X509Certificate, host: &str) -> bool {
    let ip = host.parse::<IpAddr>().ok().map(|ip| match ip {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    });
    let Ok(listed) = certificate.subject_alternative_name() else { return false };
    let mut has_same_kind = false;
    for name in listed.iter().flat_map(|extension| &extension.value.general_names) {
        match *name {
            GeneralName::DNSName(pattern) if covers(pattern, host) => return true,
            GeneralName::IPAddress(bytes) if ip.as_deref() == Some(bytes) => return true,
            GeneralName::DNSName(_) => has_same_kind |= ip.is_none(),
            GeneralName::IPAddress(_) => has_same_kind |= ip.is_some(),
            _ => {}
        }
    }
    let common = certificate.subject().iter_common_name().next().and_then(|it| it.as_str().ok());
    !has_same_kind && common.is_some_and(|pattern| covers(pattern, host))
}

/// A leading `*` stands for exactly one label.
fn covers(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(parent), Some((_, rest))) => parent.eq_ignore_ascii_case(rest),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_one_label() {
        let hosts = ["DB.example.com", "example.com", "a.db.example.com", "db.example.org"];
        assert_eq!(hosts.map(|host| covers("*.example.com", host)), [true, false, false, false]);
    }
}

//! Checks that a server holds the private key of the certificate that it has presented.
//!
//! rustls's own check parses the whole certificate, and so refuses one of X.509 version 1 even if
//! it is pinned or is not to be verified. These checks read only the public key.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, PeerMisbehaved,
    client::danger::HandshakeSignatureValid,
    crypto::verify_tls13_signature_with_raw_key,
    pki_types::{CertificateDer, SignatureVerificationAlgorithm},
};
use x509_parser::{parse_x509_certificate, public_key::PublicKey, x509::SubjectPublicKeyInfo};

use super::PROVIDER;

const MIN_RSA_BITS: usize = 2048;

/// Why a server's signature of the handshake was refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("its RSA key has only {0} bits; give it one of at least {MIN_RSA_BITS}")]
    TooShort(usize),
    #[error("it does not sign with its certificate's key; check that the two belong together")]
    Mismatch,
}

pub(in crate::config) fn verify_tls12(
    message: &[u8],
    signer: &CertificateDer,
    signature: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = public_key(signer)?;
    // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
    let mut schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
    let (_, algorithms) = schemes
        .find(|(scheme, _)| *scheme == signature.scheme)
        .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
    let bits = &key.subject_public_key.data;
    let is_valid = algorithms
        .iter()
        .filter(|algorithm| is_for_key(**algorithm, &key))
        .any(|algorithm| algorithm.verify_signature(bits, message, signature.signature()).is_ok());
    is_valid.then(HandshakeSignatureValid::assertion).ok_or_else(|| refusal(&key))
}

pub(in crate::config) fn verify_tls13(
    message: &[u8],
    signer: &CertificateDer,
    signature: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let (key, algorithms) = (public_key(signer)?, &PROVIDER.signature_verification_algorithms);
    let verified =
        verify_tls13_signature_with_raw_key(message, &key.raw.into(), signature, algorithms);
    verified.map_err(|error| match error {
        Error::InvalidCertificate(_) => refusal(&key),
        other => other,
    })
}

fn public_key(certificate: &[u8]) -> Result<SubjectPublicKeyInfo<'_>, Error> {
    let (_, parsed) =
        parse_x509_certificate(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki)
}

/// The identifier of a key's algorithm is encoded just before the key itself.
fn is_for_key(algorithm: &dyn SignatureVerificationAlgorithm, key: &SubjectPublicKeyInfo) -> bool {
    let before_key = key.raw.strip_suffix(&*key.subject_public_key.data).unwrap_or_default();
    memchr::memmem::find(before_key, &algorithm.public_key_alg_id()).is_some()
}

fn refusal(key: &SubjectPublicKeyInfo) -> Error {
    let cause = match key.parsed() {
        Ok(PublicKey::RSA(rsa)) if rsa.key_size() < MIN_RSA_BITS => {
            KeyError::TooShort(rsa.key_size())
        }
        _ => KeyError::Mismatch,
    };
    CertificateError::Other(OtherError(Arc::new(cause))).into()
}

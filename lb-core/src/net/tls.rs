//! Explains why a TLS handshake with a server failed, and how to fix it.

use rustls::{AlertDescription as Alert, CertificateError, Error, OtherError};

use crate::config::KeyError;

pub(super) fn describe(error: &Error, ca_setting: &str, name_advice: &str) -> String {
    let message = match error {
        Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        ) => return format!("its certificate is from an unknown CA; give that as {ca_setting}"),
        Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented, ..
        }) if presented.is_empty() => {
            "its certificate has no subjectAltName; issue it again with one"
        }
        Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        ) => return format!("its certificate is for another name; {name_advice}"),
        Error::InvalidCertificate(
            CertificateError::Expired | CertificateError::ExpiredContext { .. },
        ) => "its certificate has expired",
        Error::InvalidCertificate(
            CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. },
        ) => "its certificate is not valid yet; check the clocks",
        Error::InvalidCertificate(
            CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. },
        ) => "its certificate is not for servers; issue it with extendedKeyUsage=serverAuth",
        Error::InvalidCertificate(CertificateError::UnsupportedSignatureAlgorithmContext {
            ..
        }) => "its certificate has a weak signature, such as SHA-1; issue it again with SHA-256",
        Error::InvalidCertificate(CertificateError::Other(OtherError(cause)))
            if cause.is::<KeyError>() =>
        {
            return cause.to_string();
        }
        // rustls reports these two only as text.
        Error::InvalidCertificate(cause) if cause.to_string().contains("CaUsedAsEndEntity") => {
            return format!("its certificate is self-signed; give it as {ca_setting}");
        }
        Error::InvalidCertificate(cause)
            if cause.to_string().contains("UnsupportedCertVersion") =>
        {
            "its certificate is X.509 version 1; issue it with a subjectAltName"
        }
        Error::AlertReceived(Alert::CertificateRequired) => {
            "it asks for a client certificate; give one as the pool's `tls.cert`"
        }
        Error::AlertReceived(
            Alert::UnknownCA | Alert::BadCertificate | Alert::CertificateExpired,
        ) => "it does not accept the pool's `tls.cert`",
        Error::AlertReceived(Alert::NoApplicationProtocol) => {
            "it does not speak the pool's `protocol`"
        }
        Error::AlertReceived(Alert::ProtocolVersion) => "it speaks neither TLS 1.2 nor TLS 1.3",
        Error::InvalidMessage(_) => "it does not speak TLS; use http://",
        other => return format!("TLS failed: {other}"),
    };
    message.to_owned()
}

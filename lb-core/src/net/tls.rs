//! Beginning TLS with a server, and saying why that failed.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use rustls::{
    AlertDescription as Alert, CertificateError as Flaw, ClientConfig, Error, pki_types::ServerName,
};

use crate::{
    config::{ClientTls, PoolTls, Protocol},
    model::{InvalidValue, Scheme},
    upstream::Backend,
};

static USUAL: LazyLock<Result<ClientTls, InvalidValue>> =
    LazyLock::new(|| ClientTls::load(&PoolTls::default()));

/// `None` for a server that is not `https://`.
pub(crate) fn terms(
    backend: &Backend,
    protocol: Protocol,
) -> io::Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
    if backend.url().scheme() != Scheme::Https {
        return Ok(None);
    }
    let own = backend.tls();
    let tls = own.as_deref().map_or_else(|| USUAL.as_ref().map_err(io::Error::other), Ok)?;
    tls.terms(backend.url().host(), protocol).map(Some)
}

pub(super) fn describe(error: &Error) -> String {
    let words = match error {
        Error::InvalidCertificate(Flaw::UnknownIssuer | Flaw::BadSignature) => {
            "its certificate is from an unknown CA; give that as the pool's `tls.ca`"
        }
        Error::InvalidCertificate(Flaw::NotValidForName | Flaw::NotValidForNameContext { .. }) => {
            "its certificate is for another name; give that as the pool's `tls.server_name`"
        }
        Error::InvalidCertificate(Flaw::Expired | Flaw::ExpiredContext { .. }) => {
            "its certificate has expired"
        }
        // rustls passes these two on only as text.
        Error::InvalidCertificate(flaw) if flaw.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is self-signed; give it as the pool's `tls.ca`"
        }
        Error::InvalidCertificate(flaw) if flaw.to_string().contains("UnsupportedCertVersion") => {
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
        Error::InvalidMessage(_) => "it does not speak TLS; use http://",
        other => return format!("TLS failed: {other}"),
    };
    words.to_owned()
}

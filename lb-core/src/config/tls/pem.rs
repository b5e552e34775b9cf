//! Reads certificates and keys from PEM files, as certbot and openssl write them.

use std::{fs::File, io::Read, net::IpAddr, path::Path, sync::Arc};

use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::{certificate::X509Certificate, extensions::GeneralName, parse_x509_certificate};

use super::{CertificateFiles, PROVIDER};
use crate::{
    config::decode_text,
    model::{InvalidValue, Timestamp, describe_io_error},
};

const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// A certificate chain, and the private key that matches its leaf certificate.
#[derive(Debug)]
pub struct Identity {
    pub key: Arc<CertifiedKey>,
    /// The names that the certificate covers, in lower case.
    pub names: Vec<String>,
    pub expires_at: Timestamp,
}

impl Identity {
    pub fn read(files: &CertificateFiles) -> Result<Self, InvalidValue> {
        let key_file = files.key.as_deref().unwrap_or(&files.cert);
        let mut chain = read_certificates(&files.cert)?;
        let signer = PROVIDER.key_provider.load_private_key(read_key(key_file)?).map_err(|_| {
            file_error(
                key_file,
                "is not a usable key; use RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519",
            )
        })?;
        let public = signer.public_key();
        let leaf = chain.iter().enumerate().find_map(|(index, der)| {
            let (_, parsed) = parse_x509_certificate(der).ok()?;
            (Some(parsed.public_key().raw) == public.as_deref())
                .then(|| (index, names(&parsed), expiry(&parsed)))
        });
        let cert = files.cert.display();
        let mismatch =
            format!("does not match the certificate in {cert}; use the key that it was issued for");
        let (index, names, expires_at) = leaf.ok_or_else(|| file_error(key_file, &mismatch))?;
        // Peers expect the leaf certificate first, wherever it is in the file.
        chain[..=index].rotate_right(1);
        Ok(Self { key: Arc::new(CertifiedKey::new(chain, signer)), names, expires_at })
    }
}

/// Reads all certificates in a PEM file. A file without a certificate is an error.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, InvalidValue> {
    let text = read_text(path)?;
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    match all.ok().filter(|all| all.iter().all(|der| parse_x509_certificate(der).is_ok())) {
        None => Err(file_error(path, "is cut short or damaged; copy it again")),
        Some(all) if !all.is_empty() => Ok(all),
        _ if text.contains("CERTIFICATE REQUEST") => Err(file_error(
            path,
            "is a request for a certificate; use the certificate that was issued",
        )),
        _ if text.contains("PRIVATE KEY") => {
            Err(file_error(path, "holds a key and no certificate; is it the `key`?"))
        }
        _ => Err(file_error(path, "holds no certificate; it should have a BEGIN CERTIFICATE line")),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, InvalidValue> {
    let text = read_text(path)?;
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        let advice = format!(
            "is encrypted; `openssl pkey -in {} -out plain.key` decrypts it",
            path.display()
        );
        return Err(file_error(path, &advice));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| match text.contains("PRIVATE KEY") {
        true => file_error(
            path,
            "holds a key that is damaged or not in PKCS#1, PKCS#8 or EC form; copy it again",
        ),
        false => file_error(path, "holds no private key; name the file that does as `key`"),
    })
}

/// Reads a file and trims each line, because pasting may have indented the lines.
fn read_text(path: &Path) -> Result<String, InvalidValue> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.map_err(|error| {
        file_error(path, &format!("cannot be read ({}); check it", describe_io_error(&error)))
    })?;
    let text = decode_text(&bytes).map_err(|_| {
        file_error(path, "is not PEM; convert DER with `openssl x509` or `pkey`, and PKCS#12 with `openssl pkcs12`")
    })?;
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn file_error(path: &Path, problem: &str) -> InvalidValue {
    InvalidValue::new(format!("{} {problem}", path.display()))
}

/// Returns the subject alternative names. If there are none, returns the common name.
pub fn names(certificate: &X509Certificate) -> Vec<String> {
    let listed = certificate.subject_alternative_name().ok().flatten();
    let listed = listed.iter().flat_map(|extension| &extension.value.general_names);
    let mut names: Vec<_> = listed
        .filter_map(|name| match *name {
            GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
            GeneralName::IPAddress(bytes) => {
                let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
                ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok().map(|ip| ip.to_string())
            }
            _ => None,
        })
        .collect();
    if names.is_empty() {
        let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        names.extend(common.map(str::to_ascii_lowercase));
    }
    names
}

pub fn expiry(certificate: &X509Certificate) -> Timestamp {
    let seconds = certificate.validity().not_after.timestamp().max(0).cast_unsigned();
    Timestamp::from_unix_millis(seconds.saturating_mul(1000))
}

/// Returns the wildcard that would cover `name`, such as `*.example.com` for `www.example.com`.
pub fn as_wildcard(name: &str) -> Option<String> {
    name.split_once('.').map(|(_, parent)| format!("*.{parent}"))
}

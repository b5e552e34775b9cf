//! libpq's TLS parameters, and the files that they name or default to.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, SupportedProtocolVersion,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};
use x509_parser::parse_x509_certificate;

use super::{
    file::{read_file, unreadable},
    parameters::Parameters,
    verifier::{Trust, Verifier},
};
use crate::model::InvalidValue;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encryption {
    Plain,
    TlsIfOffered,
    Tls,
}

pub(crate) struct PostgresTls {
    /// What to try over TCP. The second entry is for when the first is rejected.
    pub attempts: &'static [Encryption],
    /// `None` if TLS is never used.
    pub config: Option<Arc<ClientConfig>>,
}

impl PostgresTls {
    pub(super) fn disabled() -> Self {
        Self { attempts: &[Encryption::Plain], config: None }
    }

    pub(super) fn checks_name(given: &Parameters) -> bool {
        ssl_mode(given) == "verify-full"
    }

    /// `folder` is `~/.postgresql`.
    pub(super) fn load(
        given: &Parameters,
        folder: Option<PathBuf>,
        warnings: &mut Vec<String>,
    ) -> Result<Self, InvalidValue> {
        if given.get("sslrootcert") == Some("system") && !Self::checks_name(given) {
            return Err(InvalidValue::new(
                "with sslrootcert=system, this sslmode would accept anyone's certificate; use verify-full",
            ));
        }
        let attempts: &[_] = match ssl_mode(given) {
            "disable" => return Ok(Self::disabled()),
            "allow" => &[Encryption::Plain, Encryption::Tls],
            "prefer" => &[Encryption::TlsIfOffered, Encryption::Plain],
            _ => &[Encryption::Tls],
        };
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut files = Files { given, folder, warnings, provider: &provider };
        let verifier = Verifier {
            trust: files.trust()?,
            checks_name: Self::checks_name(given),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions(given)?)
            .map_err(|error| InvalidValue::new(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match files.identity()? {
            Some(key) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key))),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = given.get("sslsni") != Some("0");
        Ok(Self { attempts, config: Some(Arc::new(config)) })
    }
}

fn ssl_mode(given: &Parameters) -> &str {
    let is_system = given.get("sslrootcert") == Some("system");
    given.get("sslmode").unwrap_or(if is_system { "verify-full" } else { "prefer" })
}

fn versions(given: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, InvalidValue> {
    match (given.get("ssl_min_protocol_version"), given.get("ssl_max_protocol_version")) {
        (Some("TLSv1.3"), Some("TLSv1.2")) => Err(InvalidValue::new(
            "ssl_min_protocol_version is above ssl_max_protocol_version; change one",
        )),
        (Some("TLSv1.3"), _) => Ok(vec![&TLS13]),
        (_, Some("TLSv1.2")) => Ok(vec![&TLS12]),
        _ => Ok(vec![&TLS13, &TLS12]),
    }
}

/// The contents of one file.
struct Pem {
    /// The parameter and the path, for messages.
    label: String,
    path: Option<PathBuf>,
    bytes: Vec<u8>,
}

impl Pem {
    fn read(parameter: &str, path: PathBuf) -> Result<Self, InvalidValue> {
        let (label, bytes) =
            (format!("{parameter} {}", path.display()), read_file(parameter, &path)?);
        Ok(Self { label, path: Some(path), bytes })
    }

    fn error(&self, problem: &str) -> InvalidValue {
        InvalidValue::new(format!("{} {problem}", self.label))
    }

    /// Returns every section of one kind. `what` names the kind.
    fn all<T: PemObject>(&self, what: &str) -> Result<Vec<T>, InvalidValue> {
        let all = T::pem_slice_iter(&self.bytes).collect::<Result<Vec<_>, _>>();
        let all = all.ok().filter(|all| !all.is_empty());
        all.ok_or_else(|| self.error(&format!("holds no {what} in PEM form; copy it again")))
    }
}

struct Files<'a> {
    given: &'a Parameters,
    folder: Option<PathBuf>,
    warnings: &'a mut Vec<String>,
    provider: &'a Arc<CryptoProvider>,
}

impl Files<'_> {
    /// Reads the file that `parameter` names, or else the file `default` if that exists. A value
    /// may also be the PEM text itself.
    fn read(&self, parameter: &str, default: &str) -> Result<Option<Pem>, InvalidValue> {
        let path = match self.given.get(parameter) {
            Some(text) if is_inline(text) => {
                let bytes = text.trim().into();
                return Ok(Some(Pem { label: parameter.to_owned(), path: None, bytes }));
            }
            Some(path) => Some(path.into()),
            None => self.folder.as_ref().map(|it| it.join(default)).filter(|path| path.exists()),
        };
        path.map(|path| Pem::read(parameter, path)).transpose()
    }

    /// As in libpq, a root file turns on the check of the chain in every mode.
    fn trust(&mut self) -> Result<Option<Trust>, InvalidValue> {
        let mode = ssl_mode(self.given);
        let file = match self.given.get("sslrootcert") {
            Some("system") => return self.system_trust().map(Some),
            Some(path)
                if !mode.starts_with("verify")
                    && !is_inline(path)
                    && Path::new(path).try_exists().is_ok_and(|exists| !exists) =>
            {
                self.warnings.push(format!(
                    "sslrootcert {path} does not exist, so with sslmode={mode} the server's \
                     certificate is not checked; correct the path, and use verify-full"
                ));
                None
            }
            _ => self.read("sslrootcert", "root.crt")?,
        };
        match (file, mode) {
            (Some(file), _) => {
                let (listed, revoked) = (file.all("certificate")?, self.revocation_lists()?);
                let trust = Trust::listed(listed, revoked, self.provider);
                trust.map(Some).map_err(|problem| file.error(&problem))
            }
            (None, "verify-ca") => Err(InvalidValue::new(
                "sslmode=verify-ca needs a CA, and ~/.postgresql/root.crt does not exist; name \
                 the CA's file in sslrootcert",
            )),
            // libpq refuses this, but released URLs rely on it.
            (None, "verify-full") => {
                self.warnings.push(
                    "no sslrootcert is given and ~/.postgresql/root.crt does not exist, so the \
                     system's CAs are trusted; write sslrootcert=system, or name the CA's file"
                        .to_owned(),
                );
                self.system_trust().map(Some)
            }
            (None, _) => Ok(None),
        }
    }

    fn system_trust(&self) -> Result<Trust, InvalidValue> {
        Trust::system(self.revocation_lists()?, self.provider)
            .map_err(|problem| InvalidValue::new(format!("the system's list of CAs {problem}")))
    }

    fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>, InvalidValue> {
        let (folder, mut files) = (self.given.get("sslcrldir"), Vec::new());
        if folder.is_none() || self.given.get("sslcrl").is_some() {
            files.extend(self.read("sslcrl", "root.crl")?);
        }
        if let Some(folder) = folder {
            let failed = |error| unreadable("sslcrldir", folder.as_ref(), &error);
            for entry in fs::read_dir(folder).map_err(failed)? {
                // `openssl rehash` names each list HASH.r0, HASH.r1 and so on.
                let path = entry.map_err(failed)?.path();
                let number = path.extension().and_then(|it| it.to_str()?.strip_prefix('r'));
                if number.is_some_and(|number| number.parse::<u32>().is_ok()) {
                    files.push(Pem::read("sslcrldir", path)?);
                }
            }
            if files.is_empty() {
                let advice = "holds no revocation list; run `openssl rehash` on it";
                return Err(InvalidValue::new(format!("sslcrldir {folder} {advice}")));
            }
        }
        let lists = files.iter().map(|file| file.all("revocation list"));
        Ok(lists.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// The client certificate and its key.
    fn identity(&mut self) -> Result<Option<CertifiedKey>, InvalidValue> {
        if self.given.get("sslcertmode") == Some("disable") {
            return Ok(None);
        }
        let Some(certificate) = self.read("sslcert", "postgresql.crt")? else { return Ok(None) };
        let chain: Vec<CertificateDer> = certificate.all("certificate")?;
        let key = self.read("sslkey", "postgresql.key")?;
        let key = key.ok_or_else(|| certificate.error("has no key; name its file in sslkey"))?;
        if key.path.as_deref().is_some_and(is_exposed) {
            self.warnings.push(format!("others have access to {}; run chmod 600 on it", key.label));
        }
        let der = PrivateKeyDer::from_pem_slice(&key.bytes).ok();
        let der = der.or_else(|| PrivateKeyDer::try_from(key.bytes.clone()).ok());
        let signer = der.and_then(|der| self.provider.key_provider.load_private_key(der).ok());
        let signer = signer.ok_or_else(|| {
            key.error("holds no usable key; if it is encrypted, decrypt it with `openssl pkey`")
        })?;
        let leaf = chain.first().and_then(|der| parse_x509_certificate(der).ok());
        if leaf.map(|(_, leaf)| leaf.tbs_certificate.subject_pki.raw)
            != signer.public_key().as_deref()
        {
            let label = &certificate.label;
            return Err(key.error(&format!("does not match {label}; use that certificate's key")));
        }
        Ok(Some(CertifiedKey::new(chain, signer)))
    }
}

fn is_inline(value: &str) -> bool {
    value.contains("-----BEGIN")
}

/// libpq's rule: only the owner may have access to a key, but root may let a group read it.
fn is_exposed(key: &Path) -> bool {
    fs::metadata(key)
        .is_ok_and(|it| it.permissions().mode() & if it.uid() == 0 { 0o037 } else { 0o077 } != 0)
}

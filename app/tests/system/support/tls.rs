//! Test certificates made with openssl, and TLS clients.

use std::{net::SocketAddr, process::Stdio};

use lb_core::config::{ClientTls, PoolTls, Protocol};
use tokio::{net::TcpStream, process::Command};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{TestDir, with_timeout};

pub const EC_KEY: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
/// The keys of a `tls` section that serves the certificate of [`TestDir::with_certificate`].
pub const SITE_TLS: &str = "listen: '127.0.0.1:0', certificates: [{cert: site.pem, key: site.key}]";

impl TestDir {
    /// Runs a shell command. Returns its stdout and stderr, whatever its exit status.
    pub async fn sh(&self, line: &str) -> String {
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", &format!("({line}) 2>&1")])
            .current_dir(self.path(""))
            .stdin(Stdio::null());
        String::from_utf8_lossy(
            &with_timeout(shell.kill_on_drop(true).output()).await.unwrap().stdout,
        )
        .into_owned()
    }

    pub async fn sh_ok(&self, line: &str) {
        let output = self.sh(&format!("{line} && echo fine")).await;
        assert!(output.ends_with("fine\n"), "{line}: {output}");
    }

    /// Writes `FILE.key`, and `FILE.pem` with a chain up to `ca.pem`. `file` is also the
    /// certificate's common name.
    pub async fn issue_certificate(&self, file: &str, names: &str, key: &str, days: u32) {
        let make = |file: &str, key: &str, more: &str| {
            format!(
                "openssl req -x509 -nodes -newkey {key} -keyout {file}.key -out {file}.pem -subj /CN={file} {more}"
            )
        };
        if !self.path("ca.pem").exists() {
            self.sh_ok(&make("ca", EC_KEY, "")).await;
            self.sh_ok(&make("middle", EC_KEY, "-CA ca.pem -CAkey ca.key")).await;
        }
        let leaf_flags = format!(
            "-CA middle.pem -CAkey middle.key -days {days} -addext basicConstraints=CA:FALSE -addext 'subjectAltName={names}'"
        );
        self.sh_ok(&format!("{} && cat middle.pem >>{file}.pem", make(file, key, &leaf_flags)))
            .await;
    }

    /// A new directory with `site.pem` and `site.key`, valid for site.test and 127.0.0.1.
    pub async fn with_certificate() -> Self {
        let dir = Self::new();
        dir.issue_certificate("site", "DNS:site.test,IP:127.0.0.1", EC_KEY, 90).await;
        dir
    }

    pub async fn curl(&self, arguments: &str) -> String {
        self.sh(&format!("curl -sS --noproxy '*' --cacert ca.pem {arguments}")).await
    }

    pub async fn s_client(&self, address: SocketAddr, flags: &str) -> String {
        self.sh(&format!("openssl s_client -CAfile ca.pem -connect {address} {flags}")).await
    }

    pub async fn tls_handshake(&self, stream: TcpStream) -> TlsStream<TcpStream> {
        let tls = ClientTls::load(&PoolTls { ca: Some(self.path("ca.pem")), ..PoolTls::default() });
        let (config, name) =
            tls.unwrap().client_config(&"site.test".parse().unwrap(), Protocol::Http1).unwrap();
        with_timeout(TlsConnector::from(config).connect(name, stream)).await.unwrap()
    }

    pub async fn connect_tls(&self, address: SocketAddr) -> TlsStream<TcpStream> {
        self.tls_handshake(TcpStream::connect(address).await.unwrap()).await
    }
}

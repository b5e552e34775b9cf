//! Certificate and key files: the forms that common tools write, and common mistakes.

use crate::support::{TestDir, tls::EC_KEY, with_timeout};

#[tokio::test]
async fn every_usual_form_of_pem_is_served() {
    let dir = TestDir::with_certificate().await;
    dir.issue_certificate("rsa", "IP:127.0.0.1", "rsa:2048", 90).await;
    dir.issue_certificate("big", "IP:127.0.0.1", "ec -pkeyopt ec_paramgen_curve:P-384", 90).await;
    dir.issue_certificate("ed", "IP:127.0.0.1", "ed25519", 90).await;
    let balancer = dir.serve("").await;
    for make in [
        "cat rsa.pem rsa.key",
        "openssl rsa -traditional -in rsa.key 2>/dev/null; cat rsa.pem",
        "openssl ecparam -name prime256v1; openssl ec -in site.key 2>/dev/null; cat site.pem",
        "cat big.key big.pem",
        "cat ed.key ed.pem",
        "cat middle.pem; openssl x509 -text -in site.pem; cat site.key",
        r"printf '\357\273\277'; cat site.pem site.key | sed 's/^/  /; s/$/\r/'",
        "openssl pkcs12 -export -in site.pem -inkey site.key -passout pass: | openssl pkcs12 -nodes -passin pass:",
    ] {
        dir.sh_ok(&format!("({make}) >both.pem")).await;
        balancer.reload("tls: {listen: '127.0.0.1:0', certificates: [both.pem]}").await;
        let printed = dir.curl(&format!("https://{}", balancer.listener(0).await)).await;
        assert!(printed.starts_with("No server"), "{make}: {printed}");
    }
}

#[tokio::test]
async fn a_bad_file_is_named_by_check_and_at_start() {
    let dir = TestDir::with_certificate().await;
    dir.issue_certificate("other", "DNS:other.test", EC_KEY, 90).await;
    dir.sh_ok("openssl pkey -in site.key -aes128 -passout pass:abcd -out locked.key").await;
    dir.sh_ok("openssl ec -in site.key -aes128 -passout pass:abcd -out old.key").await;
    dir.sh_ok("openssl x509 -in site.pem -outform der -out site.der; head -n 5 site.pem >cut.pem")
        .await;
    dir.sh_ok("openssl req -new -key site.key -subj /CN=a -out site.csr").await;
    let served = |files| format!("tls: {{certificates: [{files}]}}");
    for (yaml, cause) in [
        (
            served("{cert: site.pem, key: other.key}"),
            "other.key does not match the certificate in site.pem",
        ),
        (served("{cert: site.pem, key: locked.key}"), "locked.key is encrypted; `openssl pkey"),
        (served("{cert: site.pem, key: old.key}"), "old.key is encrypted"),
        (served("{cert: site.key, key: site.pem}"), "site.key holds a key and no certificate"),
        (served("site.pem"), "tls.certificates[0]: site.pem holds no private key"),
        (served("site.der"), "site.der is not PEM"),
        (served("cut.pem"), "cut.pem is cut short"),
        (served("site.csr"), "site.csr is a request"),
        (served("absent.pem"), "absent.pem cannot be read (no such file"),
        (served(""), "tls.certificates: missing"),
        (
            "admin: {tls: {cert: site.pem, key: other.key}}".into(),
            "admin.tls: other.key does not match",
        ),
        ("pools: {a: {tls: {ca: site.key}}}".into(), "pools.a.tls: site.key holds a key"),
        ("pools: {a: {tls: {cert: site.pem, key: locked.key}}}".into(), "locked.key is encrypted"),
    ] {
        dir.write("bad.yaml", &yaml);
        for command in ["check bad.yaml", "serve -c bad.yaml"] {
            let output = with_timeout(dir.command(command).output()).await.unwrap();
            let error = String::from_utf8_lossy(&output.stderr);
            assert!(!output.status.success() && error.contains(cause), "{yaml}: {error}");
        }
    }
}

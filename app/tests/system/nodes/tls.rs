//! TLS to PostgreSQL follows libpq's rules, with psql as the reference.

use rustix::process::Signal;

use super::{
    libpq::{assert_like_psql, database_with_registry, export},
    *,
};
use crate::support::tls::EC_KEY;

const SITE: [(&str, &str); 2] = [("server.crt", "site.pem"), ("server.key", "site.key")];
const UNKNOWN_CA: Result<(), &str> = Err("not from a trusted CA");
const OTHER_NAME: Result<(), &str> = Err("for another name");

/// Each case is a query, a list of variables, and the result.
async fn assert_all(dir: &TestDir, url: &str, cases: &[(&str, &str, Result<(), &str>)]) {
    for (query, variables, expected) in cases {
        assert_like_psql(dir, &format!("{url}?{query}"), variables, *expected).await;
    }
}

async fn self_signed(dir: &TestDir, file: &str, name: &str) {
    let files = format!("-keyout {file}.key -out {file}.pem");
    dir.sh_ok(&format!("openssl req -x509 -nodes -newkey {EC_KEY} {files} -subj /CN={name}")).await;
}

/// A server whose certificate is for site.test and 127.0.0.1, from `ca.pem`. `other.pem` is an
/// unrelated CA.
async fn server_with_certificate() -> (Postgres, TestDir) {
    let (mut database, dir) = tokio::join!(database_with_registry(), TestDir::with_certificate());
    self_signed(&dir, "other", "other").await;
    database.restart_with(&dir, &SITE).await;
    (database, dir)
}

#[tokio::test]
async fn a_root_file_replaces_the_systems_cas_in_every_mode() {
    let (database, dir) = server_with_certificate().await;
    let (url, system) = (&database.url, "SSL_CERT_FILE=ca.pem");
    let cases = [
        ("sslmode=require&sslrootcert=other.pem", system, UNKNOWN_CA),
        ("sslmode=verify-ca&sslrootcert=other.pem", system, UNKNOWN_CA),
        ("sslmode=verify-full&sslrootcert=other.pem", system, UNKNOWN_CA),
        ("sslmode=require", "PGSSLROOTCERT=other.pem", UNKNOWN_CA),
        ("sslmode=verify-ca", system, Err("root.crt does not exist")),
        ("sslmode=verify-ca&sslrootcert=middle.pem", "", Err("middle.pem holds no root")),
        ("sslmode=verify-full&sslrootcert=gone.pem", "", Err("gone.pem cannot be read")),
        ("sslmode=require&sslrootcert=site.key", "", Err("site.key holds no certificate")),
        ("sslmode=require", "", Ok(())),
        ("sslmode=require&sslrootcert=ca.pem&ssl_max_protocol_version=TLSv1.2", "", Ok(())),
        ("sslmode=require&sslrootcert=gone.pem", "", Ok(())),
        ("sslmode=prefer&sslrootcert=other.pem", "", Ok(())),
    ];
    assert_all(&dir, url, &cases).await;
    let unchecked = node(&format!("{url}?sslmode=require&sslrootcert=gone.pem"), "one", "").await;
    assert!(unchecked.dir.log().contains("sslrootcert gone.pem does not exist"));

    // Only libpq 16 and later know `system`.
    let by_system = format!("{url}?sslrootcert=system");
    export(&dir, &by_system, system).await.unwrap();
    let refused = export(&dir, &by_system, "SSL_CERT_FILE=other.pem").await.unwrap_err();
    assert!(refused.contains("not from a trusted CA"), "{refused}");
    // libpq takes neither of these, but the release did.
    let verified = format!("{url}?sslmode=verify-full");
    export(&dir, &verified, system).await.unwrap();
    let mut inline = dir.command(&format!("export --database {verified}"));
    assert!(
        inline.env("PGSSLROOTCERT", dir.read("ca.pem")).output().await.unwrap().status.success()
    );

    dir.sh_ok("mkdir .postgresql && cp other.pem .postgresql/root.crt").await;
    assert_all(&dir, url, &[("sslmode=require", system, UNKNOWN_CA)]).await;
    dir.sh_ok("cp ca.pem .postgresql/root.crt").await;
    assert_all(&dir, url, &[("sslmode=verify-full", "", Ok(()))]).await;
}

#[tokio::test]
async fn only_verify_full_checks_the_name_and_a_common_name_can_serve() {
    let (mut database, dir) = server_with_certificate().await;
    let url = database.url.clone();
    let (pinned, chained) = ("PGSSLROOTCERT=site.pem", "PGSSLROOTCERT=ca.pem");
    let [own, other, unchecked] = [("full", "site"), ("full", "other"), ("ca", "other")]
        .map(|(mode, host)| format!("sslmode=verify-{mode}&host={host}.test&hostaddr=127.0.0.1"));
    let cases =
        |root| [(&*own, root, Ok(())), (&*other, root, OTHER_NAME), (&*unchecked, root, Ok(()))];
    assert_all(&dir, &url, &cases(chained)).await;

    // PostgreSQL's manual makes a self-signed certificate in this way.
    self_signed(&dir, "site", "site.test").await;
    database.restart_with(&dir, &SITE).await;
    assert_all(&dir, &url, &cases(pinned)).await;

    // With no extensions, OpenSSL before 3.2 issues X.509 version 1.
    let issue = "openssl req -new -key site.key -subj /CN=site.test | openssl x509 -req -out site.pem -CA ca.pem -CAkey ca.key";
    dir.sh_ok(issue).await;
    database.restart_with(&dir, &SITE).await;
    let old_tls = "PGSSLMAXPROTOCOLVERSION=TLSv1.2";
    let unverified = [("sslmode=require", "", Ok(())), ("sslmode=require", old_tls, Ok(()))];
    assert_all(&dir, &url, &unverified).await;
}

#[tokio::test]
async fn a_revoked_certificate_is_refused() {
    let (database, dir) = server_with_certificate().await;
    dir.write("ca.conf", "[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=1");
    let by = |ca: &str| format!("openssl ca -config ca.conf -cert {ca}.pem -keyfile {ca}.key");
    let lists = |file| format!("({} -gencrl && {} -gencrl) >{file}", by("ca"), by("middle"));
    dir.sh_ok(&format!("touch index && echo 01 >number && {}", lists("none.crl"))).await;
    dir.sh_ok(&format!("{} -revoke site.pem && {}", by("middle"), lists("site.crl"))).await;
    let (root, revoked) = ("PGSSLMODE=require PGSSLROOTCERT=ca.pem", Err("has been revoked"));
    let cases = [("sslcrl=none.crl", root, Ok(())), ("sslcrl=site.crl", root, revoked)];
    assert_all(&dir, &database.url, &cases).await;

    let split = format!("{} -gencrl >ca.crl && {} -gencrl >middle.crl", by("ca"), by("middle"));
    dir.sh_ok(&format!("{split} && mkdir lists && mv ca.crl middle.crl lists")).await;
    dir.sh_ok("openssl rehash lists && mkdir .postgresql").await;
    assert_all(&dir, &database.url, &[("sslcrldir=lists", root, revoked)]).await;
    dir.sh_ok("cp site.crl .postgresql/root.crl").await;
    assert_all(&dir, &database.url, &[("sslsni=0", root, revoked)]).await;
}

#[tokio::test]
async fn client_certificates_and_the_fallbacks_of_allow_and_prefer_follow_pg_hba() {
    let (mut database, dir) = server_with_certificate().await;
    dir.issue_certificate("lb", "DNS:lb", EC_KEY, 1).await;
    dir.write("hba", "hostssl all all all cert");
    database.control("sql ALTER SYSTEM SET ssl_ca_file = 'ca.pem'").await;
    database.restart_with(&dir, &[("pg_hba.conf", "hba"), ("ca.pem", "ca.pem")]).await;
    let (url, client) = (database.url.clone(), "PGSSLCERT=lb.pem PGSSLKEY=lb.key");
    let cases = [
        ("sslmode=allow", client, Ok(())),
        ("sslmode=disable", client, Err("no encryption")),
        ("sslmode=require", "", Err("requires a valid client certificate")),
        ("sslmode=require&sslkey=other.key", client, Err("other.key does not match")),
        ("sslmode=require&sslcert=gone.pem", client, Err("gone.pem cannot be read")),
        ("sslmode=require&sslcert=other.pem&sslkey=other.key", "", Err("check sslcert")),
    ];
    assert_all(&dir, &url, &cases).await;
    dir.sh_ok("mkdir .postgresql && cp lb.pem .postgresql/postgresql.crt").await;
    dir.sh_ok("cp -p lb.key .postgresql/postgresql.key").await;
    assert_all(&dir, &url, &[("sslmode=require", "", Ok(()))]).await;

    dir.write("hba", "hostnossl all all all scram-sha-256");
    database.restart_with(&dir, &[("pg_hba.conf", "hba")]).await;
    let cases = [("sslmode=prefer", "", Ok(())), ("sslmode=require", "", Err("pg_hba.conf"))];
    assert_all(&dir, &url, &cases).await;
    database.control("sql ALTER SYSTEM SET ssl = off").await;
    database.restart_with(&dir, &[]).await;
    let cases = [("sslmode=prefer", "", Ok(())), ("sslmode=require", "", Err("not offer TLS"))];
    assert_all(&dir, &url, &cases).await;
}

#[tokio::test]
async fn a_replaced_ca_file_is_read_again() {
    let ((mut database, old), new) =
        tokio::join!(server_with_certificate(), TestDir::with_certificate());
    let root = old.path("ca.pem");
    let url = format!("{}?sslmode=verify-full&sslrootcert={}", database.url, root.display());
    let one = node(&url, "one", "").await;
    database.restart_with(&new, &SITE).await;
    one.wait_for_warning("not from a trusted CA").await;

    old.write("ca.pem", &new.read("ca.pem"));
    one.signal(Signal::HUP);
    one.wait_until_writable("a").await;
    database
        .wait_for("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'", "1")
        .await;
}

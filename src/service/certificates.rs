//! A certificate authority for development, and a server certificate from it. The authority's key is not kept, so a
//! client that trusts it trusts this one server alone.

use std::{io, path::Path};

use chrono::{Datelike, Utc};
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose};

use super::private_file::write_private;
use crate::store::create_private;

const YEARS: i32 = 10;

/// The texts of a new authority's certificate, and of the server's certificate and key.
struct PemFiles {
    authority_certificate: String,
    server_certificate: String,
    server_key: String,
}

pub(super) fn write(folder: &Path, name: &str, hosts: &[String]) -> io::Result<()> {
    let files =
        make(name, hosts).map_err(|error| io::Error::other(format!("no certificate could be made: {error}")))?;
    create_private(folder)?;
    write_private(&folder.join("ca.pem"), &files.authority_certificate)?;
    write_private(&folder.join("server.pem"), &files.server_certificate)?;
    write_private(&folder.join("server.key"), &files.server_key)
}

fn make(name: &str, hosts: &[String]) -> Result<PemFiles, rcgen::Error> {
    let params = |hosts: Vec<String>, subject: String| {
        let mut params = CertificateParams::new(hosts)?;
        params.distinguished_name.push(DnType::CommonName, subject);
        params.not_before = rcgen::date_time_ymd(Utc::now().year() - 1, 12, 1);
        params.not_after = rcgen::date_time_ymd(Utc::now().year() + YEARS, 12, 31);
        Ok::<_, rcgen::Error>(params)
    };
    let authority_key = KeyPair::generate()?;
    let key = KeyPair::generate()?;
    let short = String::from_iter(name.chars().take(30));
    let mut authority = params(Vec::new(), format!("intertr development CA of {short}"))?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let authority = authority.self_signed(&authority_key)?;
    let local = ["localhost", "127.0.0.1", "::1"].map(String::from);
    let mut server =
        params(local.iter().chain(hosts.iter().filter(|host| !local.contains(host))).cloned().collect(), short)?;
    server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    server.use_authority_key_identifier_extension = true;
    Ok(PemFiles {
        authority_certificate: authority.pem(),
        server_certificate: server.signed_by(&key, &authority, &authority_key)?.pem(),
        server_key: key.serialize_pem(),
    })
}

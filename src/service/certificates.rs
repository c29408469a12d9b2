//! A certificate authority for development, and a server certificate from it. The authority's key is not kept, so a
//! client that trusts it trusts this one server alone.

use std::{io, path::Path};

use chrono::{Datelike, Utc};
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose};

use super::node_dir::write_private;
use crate::store::create_private;

const YEARS: i32 = 10;

pub(super) fn write(folder: &Path, name: &str, hosts: &[String]) -> io::Result<()> {
    let files =
        make(name, hosts).map_err(|error| io::Error::other(format!("no certificate could be made: {error}")))?;
    create_private(folder)?;
    ["ca.pem", "server.pem", "server.key"]
        .into_iter()
        .zip(files)
        .try_for_each(|(file, text)| write_private(&folder.join(file), &text))
}

fn make(name: &str, hosts: &[String]) -> Result<[String; 3], rcgen::Error> {
    let params = |hosts: Vec<String>, subject: String| {
        let mut params = CertificateParams::new(hosts)?;
        params.distinguished_name.push(DnType::CommonName, subject);
        params.not_before = rcgen::date_time_ymd(Utc::now().year() - 1, 12, 1);
        params.not_after = rcgen::date_time_ymd(Utc::now().year() + YEARS, 12, 31);
        Ok::<_, rcgen::Error>(params)
    };
    let (authority_key, key, short) =
        (KeyPair::generate()?, KeyPair::generate()?, String::from_iter(name.chars().take(30)));
    let mut authority = params(Vec::new(), format!("intertr development CA of {short}"))?;
    (authority.is_ca, authority.key_usages) =
        (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign]);
    let authority = authority.self_signed(&authority_key)?;
    let local = ["localhost", "127.0.0.1", "::1"].map(String::from);
    let mut server =
        params(local.iter().chain(hosts.iter().filter(|host| !local.contains(host))).cloned().collect(), short)?;
    (server.key_usages, server.extended_key_usages) =
        (vec![KeyUsagePurpose::DigitalSignature], vec![ExtendedKeyUsagePurpose::ServerAuth]);
    server.use_authority_key_identifier_extension = true;
    Ok([authority.pem(), server.signed_by(&key, &authority, &authority_key)?.pem(), key.serialize_pem()])
}

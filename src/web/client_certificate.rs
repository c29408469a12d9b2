//! Reads a client's certificate, and says whether a TLS handshake with it can succeed. An account whose certificate
//! cannot connect would look fine to its operator, and its firm would see only a failed handshake.

use std::ops::RangeInclusive;

use tokio_rustls::rustls::{
    crypto,
    pki_types::{CertificateDer, pem::PemObject},
    server::ParsedCertificate,
};
use x509_parser::{
    asn1_rs::{Any, FromDer, Oid, Tag},
    certificate::X509Certificate,
    objects::{oid_registry, oid2sn},
    public_key::{PublicKey, RSAPublicKey},
    x509::SubjectPublicKeyInfo,
};

use crate::{
    access::Credential,
    values::{Digest, time::Timestamp},
};

/// rustls reads no handshake message over 64 KiB, and the message has some bytes of its own.
const MAX_BYTES: usize = 65_000;
/// The sizes of RSA keys whose signatures rustls verifies.
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;
const MAX_RSA_EXPONENT_BITS: usize = 33;
/// The extensions that rustls lets be critical: key usage, subject alternative name, basic constraints, name constraints,
/// CRL distribution points and extended key usage. The list only serves to name the extension that it has refused.
const MAY_BE_CRITICAL: [&str; 6] = ["2.5.29.15", "2.5.29.17", "2.5.29.19", "2.5.29.30", "2.5.29.31", "2.5.29.37"];
const USABLE_KEYS: &str = "use a key of P-256, P-384, P-521, Ed25519, or plain RSA of 2048 to 8192 bits";

/// The end of a certificate's validity, or of the first one's in a chain. `None` if it cannot be read.
pub fn expiry_of(pem_or_der: &[u8]) -> Option<Timestamp> {
    let der = der_of(pem_or_der)?;
    let (_, certificate) = X509Certificate::from_der(&der).ok()?;
    Timestamp::from_timestamp(certificate.validity().not_after.timestamp(), 0)
}

/// Returns the credential of a certificate in DER or PEM, if it is valid now.
pub fn credential_of(certificate: &[u8]) -> Result<Credential, &'static str> {
    let der = der_of(certificate).ok_or("it holds no certificate")?;
    match x509_parser::parse_x509_certificate(&der) {
        Ok((_, parsed)) if parsed.version().0 != 2 => Err("the certificate is not of X.509 version 3"),
        Ok((_, parsed)) if parsed.validity().is_valid() => Ok(Credential::Certificate(Digest::of(&der))),
        Ok(_) => Err("the certificate has expired, or is not valid yet"),
        Err(_) => Err("the certificate cannot be read"),
    }
}

/// Returns the credential of a certificate that has not been through a handshake yet.
/// The error says why no handshake with it could succeed.
pub fn credential_for_account(pem_or_der: &[u8]) -> Result<Credential, String> {
    let credential = credential_of(pem_or_der)?;
    let der = der_of(pem_or_der).ok_or("it holds no certificate")?;
    check_can_connect(&der).map_err(|cause| format!("no client could connect with this certificate: {cause}"))?;
    Ok(credential)
}

fn der_of(pem_or_der: &[u8]) -> Option<CertificateDer<'_>> {
    // DER begins with the tag of a sequence.
    if pem_or_der.first() == Some(&0x30) {
        Some(pem_or_der.into())
    } else {
        CertificateDer::from_pem_slice(pem_or_der).ok()
    }
}

fn check_can_connect(der: &CertificateDer<'_>) -> Result<(), String> {
    if der.len() > MAX_BYTES {
        return Err(format!("it is {} bytes long, and a handshake has room for {MAX_BYTES}", der.len()));
    }
    let (_, certificate) = X509Certificate::from_der(der).map_err(|error| error.to_string())?;
    // This is the parser of the handshake, which is stricter than the one above.
    if let Err(error) = ParsedCertificate::try_from(der) {
        for extension in certificate.extensions() {
            if extension.critical && !MAY_BE_CRITICAL.contains(&extension.oid.to_id_string().as_str()) {
                let name = name_of(&extension.oid);
                return Err(format!("its extension {name} is marked critical, and the node cannot honour it"));
            }
        }
        return Err(format!("TLS cannot read it ({error})"));
    }
    check_key(certificate.public_key())
}

fn check_key(key: &SubjectPublicKeyInfo<'_>) -> Result<(), String> {
    if !is_of_a_supported_kind(key) {
        let mut kind = name_of(&key.algorithm.algorithm);
        if let Some(parameters) = &key.algorithm.parameters {
            match parameters.as_oid() {
                Ok(curve) if parameters.tag() == Tag::Oid => kind += &format!(" on the curve {}", name_of(&curve)),
                _ => kind += " with parameters of its own",
            }
        }
        return Err(format!("its key is of the kind {kind}: {USABLE_KEYS}"));
    }
    match key.parsed() {
        Ok(PublicKey::RSA(key)) => check_rsa_key(&key),
        Ok(_) => Ok(()),
        Err(_) => Err("its key cannot be read".into()),
    }
}

/// The handshake compares the bytes that name a key's algorithm and parameters with those of each signature scheme.
fn is_of_a_supported_kind(key: &SubjectPublicKeyInfo<'_>) -> bool {
    let Ok((_, whole)) = Any::from_der(key.raw) else { return false };
    let Ok((_, kind)) = Any::from_der(whole.data) else { return false };
    let supported = crypto::aws_lc_rs::default_provider().signature_verification_algorithms;
    supported.all.iter().any(|algorithm| algorithm.public_key_alg_id().as_ref() == kind.data)
}

fn check_rsa_key(key: &RSAPublicKey<'_>) -> Result<(), String> {
    let bits = bits_in(key.modulus);
    if !RSA_BITS.contains(&bits) {
        return Err(format!("its RSA key has {bits} bits: {USABLE_KEYS}"));
    }
    let is_odd = key.exponent.last().is_some_and(|byte| byte % 2 == 1);
    if !is_odd || !(2..=MAX_RSA_EXPONENT_BITS).contains(&bits_in(key.exponent)) {
        return Err("its RSA key has an exponent that TLS does not take: use 65537".into());
    }
    Ok(())
}

/// Counts the bits of a big-endian number, without its leading zeros.
fn bits_in(number: &[u8]) -> usize {
    match number.iter().position(|&byte| byte != 0) {
        Some(first) => 8 * (number.len() - first) - number[first].leading_zeros() as usize,
        None => 0,
    }
}

fn name_of(oid: &Oid<'_>) -> String {
    match oid2sn(oid, oid_registry()) {
        Ok(name) => format!("{name} ({oid})"),
        Err(_) => oid.to_id_string(),
    }
}

//! Which client certificates `account add` takes.

use std::fs;

use intertr::internal::web::expiry_of;
use rcgen::{CertificateParams, CustomExtension, KeyPair, PublicKeyData, SignatureAlgorithm};

use crate::support::{
    BANK, at,
    service::{Service, eventually},
};

/// The public half of an RSA key. Nobody has the other half, which `account add` cannot know.
struct RsaKey(Vec<u8>);

impl RsaKey {
    fn of(bits: usize, exponent: [u8; 3]) -> Self {
        let element = |tag: u8, content: Vec<u8>| {
            let [high, low] = u16::try_from(content.len()).unwrap().to_be_bytes();
            [if high == 0 { vec![tag, 0x81, low] } else { vec![tag, 0x82, high, low] }, content].concat()
        };
        let modulus = element(2, [vec![0], vec![0xC1; bits / 8]].concat());
        Self(element(0x30, [&modulus[..], &[2, 3], &exponent].concat()))
    }
}

impl PublicKeyData for RsaKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &SignatureAlgorithm {
        &rcgen::PKCS_RSA_SHA256
    }
}

fn certificate_of(key: &impl PublicKeyData) -> Vec<u8> {
    let issuer = rcgen::generate_simple_self_signed(["issuer".into()]).unwrap();
    CertificateParams::default().signed_by(key, &issuer.cert, &issuer.key_pair).unwrap().der().to_vec()
}

fn with_extension(key: &KeyPair, oid: &[u64], content: Vec<u8>, is_critical: bool) -> rcgen::Certificate {
    let (mut params, mut extension) = (CertificateParams::default(), CustomExtension::from_oid_content(oid, content));
    extension.set_criticality(is_critical);
    params.custom_extensions.push(extension);
    params.self_signed(key).unwrap()
}

/// With the policy `anyPolicy`.
fn with_policy(key: &KeyPair, is_critical: bool) -> rcgen::Certificate {
    with_extension(key, &[2, 5, 29, 32], vec![0x30, 8, 0x30, 6, 6, 4, 0x55, 0x1D, 0x20, 0], is_critical)
}

/// Changes the last number of an object identifier. The issuer's signature is then wrong, but no node checks that.
fn with_other_oid(mut der: Vec<u8>, oid: &[u8], last: u8) -> Vec<u8> {
    let start = der.windows(oid.len()).position(|bytes| bytes == oid).unwrap();
    der[start + oid.len() - 1] = last;
    der
}

#[test]
fn a_certificate_that_could_never_connect_is_refused_with_the_cause() {
    let service = Service::with("");
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    let rsa = |bits| certificate_of(&RsaKey::of(bits, [1, 0, 1]));
    let (p_384, rsa_encryption) = ([6, 5, 0x2B, 0x81, 4, 0, 34], [6, 9, 0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 1, 1, 1]);
    for (der, cause) in [
        (with_policy(&key, true).der().to_vec(), "(2.5.29.32) is marked critical"),
        (with_extension(&key, &[1, 2, 3], vec![5, 0], true).der().to_vec(), "1.2.3 is marked critical"),
        (with_extension(&key, &[1, 2, 3], vec![0; 70_000], false).der().to_vec(), "bytes long"),
        // secp256k1, and RSA-PSS
        (with_other_oid(certificate_of(&key), &p_384, 10), "1.3.132.0.10"),
        (with_other_oid(rsa(2048), &rsa_encryption, 10), "1.2.840.113549.1.1.10"),
        (rsa(2040), "has 2040 bits"),
        (rsa(8200), "has 8200 bits"),
        (certificate_of(&RsaKey::of(2048, [1, 0, 0])), "exponent"),
        ([certificate_of(&key), vec![0]].concat(), "TLS cannot read it"),
    ] {
        fs::write(service.path("client.der"), der).unwrap();
        let (status, text) = service.run(&format!("account add north --lei {BANK} --certificate client.der"));
        assert!(status == 2 && text.contains("client.der: no client could") && text.contains(cause), "{cause}: {text}");
    }
    assert_eq!(service.ok("account list north"), "");

    for bits in [2048, 8192] {
        fs::write(service.path("client.der"), rsa(bits)).unwrap();
        service.ok(&format!("account add north --lei {BANK} --certificate client.der"));
    }
}

#[test]
fn a_certificate_that_is_taken_can_connect() {
    let service = Service::running("");
    for algorithm in [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ED25519] {
        let key = KeyPair::generate_for(algorithm).unwrap();
        fs::write(service.path("client.pem"), with_policy(&key, false).pem() + &key.serialize_pem()).unwrap();
        service.ok(&format!("account add north --lei {BANK} --certificate client.pem"));
        service.ok(&format!("fetch --url {} --ca north/certs/ca.pem --certificate client.pem", service.url));
    }
}

#[test]
fn a_failed_handshake_is_logged() {
    let (service, other) = (Service::running(""), Service::with(""));
    let trusts_another_node = other.client_builder().build().unwrap();
    assert!(trusts_another_node.get(format!("{}/health", service.url)).send().is_err());
    eventually("a word on the handshake", || service.log().contains("handshake"));
}

#[test]
fn the_expiry_is_read_from_pem_and_from_der_even_when_it_is_past() {
    let mut params = CertificateParams::default();
    params.not_after = rcgen::date_time_ymd(2001, 2, 3);
    let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
    assert_eq!(expiry_of(certificate.pem().as_bytes()), Some(at("2001-02-03T00:00:00Z")));
    assert_eq!(expiry_of(certificate.der()), Some(at("2001-02-03T00:00:00Z")));
    assert_eq!(expiry_of(&certificate.der()[..50]), None);
}

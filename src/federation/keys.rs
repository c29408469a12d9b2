//! Ed25519 keys, and a text with its signature.

use std::{fmt, io, str::FromStr};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use super::{ProtocolError, json::to_json};
use crate::values::{InvalidValue, hexadecimal};

/// The Ed25519 signing key of a member or of the registrar. Its `Debug` shows only the public half.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

/// An Ed25519 public key, by which the roster identifies a member.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "hexadecimal")] pub [u8; 32]);

/// A JSON text, with its Ed25519 signature and the public key that made it.
///
/// The signature is of the text's very bytes, so nobody has to agree on how to spell JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Signed {
    pub text: String,
    #[schemars(with = "String")]
    pub key: PublicKey,
    #[serde(with = "hexadecimal")]
    #[schemars(with = "String")]
    signature: [u8; 64],
}

impl SecretKey {
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| io::Error::other(format!("no randomness for a key: {error}")))?;
        Ok(Self::from_seed(seed))
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The secret itself, for its file and for the transport, which proves the same key to peers.
    pub fn expose(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// `purpose` keeps a signature made for one use from passing for another.
    pub(super) fn sign(&self, purpose: &str, text: String) -> Signed {
        let signature = self.0.sign(format!("{purpose}\n{text}").as_bytes()).to_bytes();
        Signed { text, key: self.public(), signature }
    }
}

impl Signed {
    /// Returns the number of bytes that it takes in a message.
    pub fn json_len(&self) -> usize {
        to_json(self).len()
    }

    /// Returns the text, if `key` signed it. The caller must check whose key that is.
    pub(super) fn verified(&self, purpose: &str) -> Result<&str, ProtocolError> {
        let message = format!("{purpose}\n{}", self.text);
        let signature = Signature::from_bytes(&self.signature);
        let verified =
            VerifyingKey::from_bytes(&self.key.0).and_then(|key| key.verify_strict(message.as_bytes(), &signature));
        verified.map(|()| self.text.as_str()).map_err(|_| "the signature is wrong".into())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the secret of {:?}", self.public())
    }
}

impl FromStr for PublicKey {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        hex::FromHex::from_hex(text)
            .map(Self)
            .map_err(|_| InvalidValue::new(text, "a public key (64 hexadecimal digits)"))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

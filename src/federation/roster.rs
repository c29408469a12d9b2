//! The registrar's signed list of members. Nobody else can connect, and there is no discovery.

use std::{collections::HashSet, fmt, str::FromStr};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ProtocolError, PublicKey, SecretKey, Signed, json::to_json};
use crate::values::{Country, InvalidValue, Lei, excerpt, serde_as_text, time};

const PURPOSE: &str = "intertr roster";
const FORMAT: u32 = 1;
const MAX_MEMBERS: usize = 256;

/// The name by which a member is known in statements, results and folders.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemberName(String);

/// The kind of a member: a trade repository, or an observer such as a supervisor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Role")]
pub enum MemberRole {
    Repository,
    /// Gets counts and digests, and never a lookup or a derivative's details.
    Observer,
}

/// One trade repository or observer as the roster lists it, with its keys and addresses.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: MemberName,
    pub lei: Lei,
    pub role: MemberRole,
    pub keys: Vec<DatedKey>,
    /// Each is `host:port`.
    pub addresses: Vec<String>,
    /// The country of an observer that forwards its venues' instruments.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub country: Option<Country>,
    /// The one observer that publishes the list of instruments.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub consolidator: bool,
}

/// A member's public key, with the first and the last day on which it is valid.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatedKey {
    pub key: PublicKey,
    #[serde(deserialize_with = "time::written")]
    pub from: NaiveDate,
    #[serde(default, deserialize_with = "time::written")]
    pub until: Option<NaiveDate>,
}

/// The list of the federation's members, which the registrar signs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    format: u32,
    /// The roster's serial number. A node never goes back to a lower one.
    /// A node that is alone signs its own roster, with the number 0.
    pub number: u64,
    pub members: Vec<Member>,
}

impl Roster {
    pub fn new(number: u64, members: Vec<Member>) -> Self {
        Self { format: FORMAT, number, members }
    }

    pub fn sign(&self, registrar: &SecretKey) -> Signed {
        registrar.sign(PURPOSE, to_json(self))
    }

    pub fn open(signed: &Signed, registrar: PublicKey) -> Result<Self, ProtocolError> {
        if signed.key != registrar {
            return Err("the roster is not signed by the registrar".into());
        }
        let roster: Self = serde_json::from_str(signed.verified(PURPOSE)?)
            .map_err(|error| ProtocolError(format!("the roster is not understood: {error}")))?;
        match roster.flaw() {
            Some(flaw) => Err(ProtocolError(format!("the roster {flaw}"))),
            None => Ok(roster),
        }
    }

    /// Returns what is wrong with the roster, as the end of a sentence that begins "the roster".
    pub fn flaw(&self) -> Option<String> {
        if self.format != FORMAT {
            return Some(format!("has format {}, and this version reads format {FORMAT}", self.format));
        }
        if self.members.len() > MAX_MEMBERS {
            return Some(format!("has over {MAX_MEMBERS} members"));
        }
        let mut names = HashSet::new();
        for member in &self.members {
            if !names.insert(&member.name) {
                return Some(format!("names {} twice", member.name));
            }
        }
        if self.members.iter().filter(|member| member.consolidator).count() > 1 {
            return Some("has two consolidators".into());
        }
        for Member { name, role, consolidator, country, .. } in &self.members {
            if *role != MemberRole::Observer && (*consolidator || country.is_some()) {
                return Some(format!(
                    "gives {name} a part in the list of instruments, which only an observer can have"
                ));
            }
        }
        for address in self.members.iter().flat_map(|member| &member.addresses) {
            if !is_address(address) {
                return Some(format!("has the address {:?}, which is not HOST:PORT", excerpt(address)));
            }
        }
        let mut keys = HashSet::new();
        for member in &self.members {
            for dated in &member.keys {
                if !keys.insert(dated.key) {
                    return Some(format!("lists a key of {} twice", member.name));
                }
            }
        }
        None
    }

    pub fn member(&self, name: &MemberName) -> Option<&Member> {
        self.members.iter().find(|member| member.name == *name)
    }

    /// The member whose key this is on that day.
    pub fn holder(&self, key: PublicKey, day: NaiveDate) -> Option<&Member> {
        self.members.iter().find(|member| member.keys_on(day).any(|held| held == key))
    }

    /// The repositories that have a key on that day.
    pub fn repositories(&self, day: NaiveDate) -> impl Iterator<Item = &MemberName> {
        let active = self.members.iter().filter(move |member| member.keys_on(day).next().is_some());
        active.filter(|member| member.role == MemberRole::Repository).map(|member| &member.name)
    }
}

fn is_address(text: &str) -> bool {
    text.rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok())
}

impl Member {
    pub fn new(name: MemberName, lei: Lei, role: MemberRole, keys: Vec<DatedKey>) -> Self {
        Self { name, lei, role, keys, addresses: Vec::new(), country: None, consolidator: false }
    }

    pub fn keys_on(&self, day: NaiveDate) -> impl Iterator<Item = PublicKey> {
        let counts = move |dated: &&DatedKey| dated.from <= day && dated.until.is_none_or(|until| day <= until);
        self.keys.iter().filter(counts).map(|dated| dated.key)
    }
}

impl MemberName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for MemberName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let is_plain = text.chars().all(|c| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_' | '.'));
        if is_plain && text.starts_with(char::is_alphanumeric) && text.len() <= 64 {
            Ok(Self(text.into()))
        } else {
            Err(InvalidValue::new(text, "a member's name (a letter or digit, then those or ' -_.', up to 64 bytes)"))
        }
    }
}

impl fmt::Display for MemberName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(MemberName);

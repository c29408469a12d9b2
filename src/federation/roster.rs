//! The registrar's signed list of members. Nobody else can connect, and there is no discovery.

use std::{collections::HashSet, fmt, str::FromStr};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ProtocolError, PublicKey, SecretKey, Signed, to_json};
use crate::values::{Country, InvalidValue, Lei, excerpt, serde_as_text, time};

const PURPOSE: &str = "intertr roster";
const FORMAT: u32 = 1;
const MAX_MEMBERS: usize = 256;

/// What a member is called in statements, results and folders.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemberName(String);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Role")]
pub enum MemberRole {
    Repository,
    /// Gets counts and digests, and never a lookup or a derivative's details.
    Observer,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: MemberName,
    pub lei: Lei,
    pub role: MemberRole,
    pub keys: Vec<DatedKey>,
    /// Each is `host:port`.
    pub addresses: Vec<String>,
    /// Of an observer that forwards its venues' instruments.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub country: Option<Country>,
    /// The one observer that publishes the list of instruments.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub consolidator: bool,
}

/// A key, with the first and the last day on which it counts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatedKey {
    pub key: PublicKey,
    #[serde(deserialize_with = "time::written")]
    pub from: NaiveDate,
    #[serde(default, deserialize_with = "time::written")]
    pub until: Option<NaiveDate>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    format: u32,
    /// A node never goes back to a lower one. 0 is that of a node which is alone, and has signed it itself.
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
        roster.flaw().map_or(Ok(roster), |flaw| Err(ProtocolError(format!("the roster {flaw}"))))
    }

    pub fn flaw(&self) -> Option<String> {
        let (mut names, mut keys) = (HashSet::new(), HashSet::new());
        if self.format != FORMAT {
            Some(format!("has format {}, and this version reads format {FORMAT}", self.format))
        } else if self.members.len() > MAX_MEMBERS {
            Some(format!("has over {MAX_MEMBERS} members"))
        } else if let Some(member) = self.members.iter().find(|member| !names.insert(&member.name)) {
            Some(format!("names {} twice", member.name))
        } else if self.members.iter().filter(|member| member.consolidator).count() > 1 {
            Some("has two consolidators".into())
        } else if let Some(member) = self
            .members
            .iter()
            .find(|member| member.role != MemberRole::Observer && (member.consolidator || member.country.is_some()))
        {
            Some(format!("gives {} a part in the list of instruments, which only an observer can have", member.name))
        } else if let Some(address) =
            self.members.iter().flat_map(|member| &member.addresses).find(|address| !is_address(address))
        {
            Some(format!("has the address {:?}, which is not HOST:PORT", excerpt(address)))
        } else {
            let member = self.members.iter().find(|member| !member.keys.iter().all(|dated| keys.insert(dated.key)))?;
            Some(format!("lists a key of {} twice", member.name))
        }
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

//! Who may connect to a node (Article 1(1)(a)), and to do what. What an account sees follows from its LEI alone.

use std::{collections::BTreeSet, fmt, io};

use serde::{Deserialize, Serialize};

use super::Permit;
use crate::values::{Country, Digest, Lei, SharedMap, time::Timestamp};

/// A client's account at a node: its LEI, its role and its credential. Its JSON is kept in the reporting log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub lei: Lei,
    pub role: Role,
    /// The countries of an authority's mandate. If there are none, the mandate is for all countries.
    pub countries: BTreeSet<Country>,
    pub label: String,
    pub credential: Credential,
    pub is_revoked: bool,
    /// The end of its certificate's validity. An account in an older log lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate_expires_at: Option<Timestamp>,
}

/// The kind of an account, which decides what it may do through the API.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Sends reports and LEI requests, and reads what its LEI may see
    Firm,
    /// Only reads what its LEI may see, as a third party with a grant does
    Reader,
    /// Reads the counterparties of its countries, the confirmations and the LEI updates
    Authority,
    /// Reads the status, the confirmations and the LEI updates, and approves those. It sees no report
    Operator,
    /// Reads the status and the metrics
    Monitor,
}

/// The digest of the token or client certificate that proves an account. A token is too random to be guessed from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Credential {
    Token(Digest),
    /// The digest of the certificate's DER form.
    Certificate(Digest),
}

/// All the accounts of a node, numbered from 1, with an index of the credentials that are not revoked.
#[derive(Debug, Clone, Default)]
pub struct Accounts {
    all: SharedMap<usize, Account>,
    count: usize,
    valid: SharedMap<Credential, usize>,
}

impl Credential {
    pub const TOKEN_PREFIX: &str = "intertr_";

    pub fn new_token() -> io::Result<String> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)
            .map_err(|error| io::Error::other(format!("no randomness for a token: {error}")))?;
        Ok(format!("{}{}", Self::TOKEN_PREFIX, hex::encode(secret)))
    }

    pub fn of_token(token: &str) -> Self {
        Self::Token(Digest::of(token.as_bytes()))
    }
}

impl Account {
    /// The permits that the account has through its role. A revoked account has none.
    pub fn permits(&self) -> Vec<Permit> {
        let mandate = |country| Permit::Authority { authority: self.lei, country };
        match self.role {
            _ if self.is_revoked => Vec::new(),
            Role::Firm => vec![Permit::Onboarded { submitter: self.lei }],
            Role::Authority if self.countries.is_empty() => vec![mandate(None)],
            Role::Authority => self.countries.iter().copied().map(Some).map(mandate).collect(),
            Role::Reader | Role::Operator | Role::Monitor => Vec::new(),
        }
    }
}

impl Accounts {
    /// Adds the next account, or replaces one. Returns the permits that no account has any longer.
    pub fn put(&mut self, number: usize, account: Account) -> Vec<Permit> {
        let before = self.get(number).cloned();
        if let Some(before) = &before {
            self.valid.remove(&before.credential);
        }
        if !account.is_revoked {
            self.valid.insert(account.credential, number);
        }
        if before.is_some() {
            self.all.insert(number, account);
        } else {
            self.count += 1;
            self.all.insert(self.count, account);
        }
        let is_lost = |permit: &Permit| self.all().all(|other| !other.permits().contains(permit));
        let Some(before) = before else { return Vec::new() };
        before.permits().into_iter().filter(is_lost).collect()
    }

    pub fn get(&self, number: usize) -> Option<&Account> {
        self.all.get(&number)
    }

    pub fn proved_by(&self, credential: Credential) -> Option<(usize, &Account)> {
        self.valid.get(&credential).and_then(|&number| Some((number, self.get(number)?)))
    }

    /// In the order of their numbers.
    pub fn all(&self) -> impl Iterator<Item = &Account> {
        self.all.iter().map(|(_, account)| account)
    }

    pub fn next_number(&self) -> usize {
        self.count + 1
    }

    /// The LEIs that may send files.
    pub fn firms(&self) -> BTreeSet<Lei> {
        self.all()
            .filter(|account| account.role == Role::Firm && !account.is_revoked)
            .map(|account| account.lei)
            .collect()
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

//! A request for an LEI update (Article 8(3) of Implementing Regulation (EU) 2022/1860).

use std::{collections::BTreeSet, io::Read};

use chrono::{Datelike, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    federation::Notice,
    values::{Lei, Refusal, Uti, excerpt, text, time},
};

const MAX_EVIDENCE_CHARACTERS: usize = 10_000;
const MAX_ABRIDGED_UTIS: usize = 10;

/// A firm's or an operator's request for an LEI update, as its JSON has it.
///
/// A misspelt `utis` would turn a spin-off into a merger, so an unknown key is refused.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Request")]
pub struct UpdateRequest {
    /// LEIs or client codes.
    pub old: BTreeSet<String>,
    pub new: Lei,
    #[serde(deserialize_with = "time::written")]
    pub date: NaiveDate,
    /// It may be inside information, and never leaves the repository.
    pub evidence: String,
    /// `None` for all.
    pub utis: Option<BTreeSet<Uti>>,
}

/// What an update is to do, whoever asked for it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Terms")]
pub struct UpdateTerms {
    pub old: BTreeSet<String>,
    pub new: Lei,
    pub date: NaiveDate,
    pub utis: Option<BTreeSet<Uti>>,
}

impl UpdateRequest {
    pub const MAX_BYTES: u64 = 4 << 20;

    /// From JSON in UTF-8 or UTF-16.
    pub fn read(file: impl Read) -> std::io::Result<Result<Self, Refusal>> {
        let mut bytes = Vec::new();
        if file.take(Self::MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > Self::MAX_BYTES {
            return Ok(Err(Refusal(format!("the request is over {} MiB long", Self::MAX_BYTES >> 20))));
        }
        Ok(match text::decode(&bytes) {
            Ok(text) => serde_json::from_str(&text).map_err(|error| {
                let form =
                    r#"{"old": ["LEI"], "new": "LEI", "date": "2026-12-15", "evidence": "...", "utis": ["..."]}"#;
                Refusal(format!("{error}; a request is {form}, with or without utis"))
            }),
            Err(cause) => Err(Refusal(format!("the request {cause}"))),
        })
    }

    /// What can be seen to be wrong without looking at any derivative.
    pub fn flaw(&self) -> Option<Refusal> {
        let is_identifier = |old: &&String| (1..=72).contains(&old.chars().count());
        let flaw = if !(1..=Notice::MAX_OLD).contains(&self.old.len()) {
            format!("old must list 1 to {} identifiers", Notice::MAX_OLD)
        } else if let Some(old) = self.old.iter().find(|old| !is_identifier(old)) {
            format!("old: {:?} is neither an LEI nor a client code of up to 72 characters", excerpt(old))
        } else if !self.new.has_right_check_digits() {
            format!("new: the check digits of {} are wrong", self.new)
        } else if self.old.contains(self.new.as_str()) {
            format!("{} is both old and new", self.new)
        } else if !Notice::YEARS.contains(&self.date.year()) {
            format!("date: {} is not in the years {} to {}", self.date, Notice::YEARS.start(), Notice::YEARS.end())
        } else if self.evidence.trim().is_empty() || self.evidence.chars().count() > MAX_EVIDENCE_CHARACTERS {
            format!("evidence must say what shows the restructuring, in up to {MAX_EVIDENCE_CHARACTERS} characters")
        } else if self.utis.as_ref().is_some_and(|utis| !(1..=Notice::MAX_UTIS).contains(&utis.len())) {
            format!("utis must list 1 to {} derivatives, or be left out for all", Notice::MAX_UTIS)
        } else {
            return None;
        };
        Some(Refusal(flaw))
    }

    /// With only the start of its evidence and of its UTIs.
    pub fn abridged(self) -> Self {
        let utis = self.utis.map(|utis| utis.into_iter().take(MAX_ABRIDGED_UTIS).collect());
        Self { evidence: excerpt(&self.evidence), utis, ..self }
    }

    pub fn terms(&self) -> UpdateTerms {
        UpdateTerms { old: self.old.clone(), new: self.new, date: self.date, utis: self.utis.clone() }
    }
}

impl UpdateTerms {
    pub fn of(notice: &Notice) -> Self {
        Self {
            old: notice.old.iter().map(Lei::to_string).collect(),
            new: notice.new,
            date: notice.date,
            utis: notice.utis.clone(),
        }
    }

    /// The old identifiers that are no client codes.
    pub fn old_leis(&self) -> impl Iterator<Item = Lei> {
        self.old.iter().filter_map(|old| old.parse().ok()).filter(Lei::has_right_check_digits)
    }
}

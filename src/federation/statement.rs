//! What a repository signs, in a day's run or of an LEI update. Each statement names its author and its day, so none
//! can be passed off as another's or replayed on another day.

use std::{collections::BTreeSet, ops::RangeInclusive};

use chrono::{Datelike, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Bulletin, MemberName, MemberRole, ProtocolError, Roster, SecretKey, Signed,
    json::{from_json, to_json},
};
use crate::values::{Digest, Lei, Uti, WorkingDay};

const PURPOSE: &str = "intertr statement";

/// A message that a member signs: its author, its working day and its content.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    pub author: MemberName,
    pub day: WorkingDay,
    #[serde(flatten)]
    pub content: Content,
}

/// The body of a statement, with one variant for each kind that the protocol has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Content {
    /// The attachment is one auth.078 of the author's lookups.
    Lookups {
        chunk: u32,
        attachment: Digest,
    },
    /// These chunks are all the author's lookups.
    Manifest {
        rulebook: Digest,
        chunks: Vec<Digest>,
    },
    /// The attachment is an auth.107 of some of the `pairs` that the author shares with `to`, from number `first` on.
    Details {
        to: MemberName,
        pairs: u64,
        first: u64,
        attachment: Digest,
    },
    /// What the author found for the pairs that it shares with `with` (Article 3(4)).
    Tally {
        with: MemberName,
        #[serde(flatten)]
        tally: Tally,
    },
    /// The attachment is the author's results for some of the `pairs` that it shares with `to`, from number `first` on.
    Results {
        to: MemberName,
        pairs: u64,
        first: u64,
        attachment: Digest,
    },
    /// The attachment is a zipped file about instruments. It is the only statement that an observer makes.
    File {
        number: u64,
        name: String,
        attachment: Digest,
    },
    Bulletin(Bulletin),
    Notice(Notice),
}

/// A repository's announcement to the others of an LEI update that its operator has approved (Article 2(3)(b)).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// The author's notices count from 1, so that a member knows which it lacks.
    pub number: u64,
    pub old: BTreeSet<Lei>,
    pub new: Lei,
    /// The date of the restructuring.
    pub date: NaiveDate,
    /// The day whose closing state is the first to have the new LEI.
    pub closing_day: WorkingDay,
    /// The derivatives concerned, or `None` for all.
    pub utis: Option<BTreeSet<Uti>>,
    /// A counterparty asked for its own derivatives alone, so it changes nothing elsewhere.
    pub is_local: bool,
}

impl Notice {
    pub const MAX_OLD: usize = 100;
    pub const MAX_UTIS: usize = 20_000;
    pub const YEARS: RangeInclusive<i32> = 2012..=2999;

    /// Verifies a signed notice, and returns it with its author.
    pub fn open(signed: &Signed, roster: &Roster) -> Result<(MemberName, Self), ProtocolError> {
        let Statement { author, content: Content::Notice(notice), .. } = Statement::open(signed, roster)? else {
            return Err("the statement is not a notice".into());
        };
        let is_sound = notice.number > 0
            && (1..=Self::MAX_OLD).contains(&notice.old.len())
            && [notice.date, notice.closing_day.date()].iter().all(|date| Self::YEARS.contains(&date.year()))
            && !notice.old.contains(&notice.new)
            && notice.new.has_right_check_digits()
            && notice.utis.as_ref().is_none_or(|utis| (1..=Self::MAX_UTIS).contains(&utis.len()));
        if is_sound { Ok((author, notice)) } else { Err("the notice is not one that a repository may give".into()) }
    }
}

/// One repository's totals for the pairs that it shares with one peer on one day (Article 3(4)).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Tally {
    pub paired: u64,
    pub reconciled: u64,
    /// The digest of each pair's key and result, so that equal counts cannot hide different results.
    pub results: Digest,
}

/// A signed statement, with the compressed attachment whose digest it gives, if it has one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedPayload {
    pub signed: Signed,
    #[serde(skip)]
    pub attachment: Vec<u8>,
}

impl Content {
    pub fn attachment(&self) -> Option<Digest> {
        match *self {
            Self::Lookups { attachment, .. }
            | Self::Details { attachment, .. }
            | Self::Results { attachment, .. }
            | Self::File { attachment, .. } => Some(attachment),
            Self::Manifest { .. } | Self::Tally { .. } | Self::Bulletin(_) | Self::Notice(_) => None,
        }
    }
}

impl Statement {
    pub fn sign(&self, key: &SecretKey) -> Signed {
        key.sign(PURPOSE, to_json(self))
    }

    /// Whether the signature is valid for the key beside it. It does not check whose key that is.
    pub fn is_signed(signed: &Signed) -> bool {
        signed.verified(PURPOSE).is_ok()
    }

    /// Returns the statement, if a member of the right role made it with a key that was its own on the statement's day.
    pub fn open(signed: &Signed, roster: &Roster) -> Result<Self, ProtocolError> {
        let statement: Self = from_json("a statement", signed.verified(PURPOSE)?.as_bytes())?;
        let role = match statement.content {
            Content::File { .. } => MemberRole::Observer,
            _ => MemberRole::Repository,
        };
        let holder = roster.holder(signed.key, statement.day.date());
        if !holder.is_some_and(|member| member.name == statement.author && member.role == role) {
            let Self { author, day, .. } = statement;
            return Err(ProtocolError(format!("the key is not that of a repository {author} on {day}")));
        }
        Ok(statement)
    }
}

impl SignedPayload {
    pub fn open(&self, roster: &Roster) -> Result<Statement, ProtocolError> {
        let statement = Statement::open(&self.signed, roster)?;
        let is_attached = match statement.content.attachment() {
            Some(digest) => digest == Digest::of(&self.attachment),
            None => self.attachment.is_empty(),
        };
        if is_attached { Ok(statement) } else { Err("the attachment is not the one that was signed".into()) }
    }
}

/// A bulletin whose signature has been verified, with its author, its day and the signed text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedBulletin {
    pub author: MemberName,
    pub day: WorkingDay,
    pub bulletin: Bulletin,
    pub signed: Signed,
}

impl SignedBulletin {
    pub fn open(signed: Signed, roster: &Roster) -> Result<Self, ProtocolError> {
        let Statement { author, day, content: Content::Bulletin(bulletin) } = Statement::open(&signed, roster)? else {
            return Err("the statement is not a bulletin".into());
        };
        if !bulletin.is_sound() {
            return Err("the bulletin does not add up".into());
        }
        Ok(Self { author, day, bulletin, signed })
    }
}

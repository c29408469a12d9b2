//! The registrar's folder: its key, the list of members that it edits, and the roster that it last signed.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use chrono::{Days, NaiveDate};
use serde::{Deserialize, Serialize};

use super::{
    node_dir::{MemberFile, read_keys, write_keys},
    private_file::write_private,
};
use crate::{
    federation::{DatedKey, Member, MemberName, PublicKey, Roster, SecretKey},
    store::create_private,
};

const KEY: &str = "registrar.key";

/// The folder in which a federation's registrar edits and signs the roster.
pub struct Registrar {
    folder: PathBuf,
    draft: RosterDraft,
}

/// The roster as the registrar keeps it for editing, without a signature.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RosterDraft {
    format: u32,
    /// Of the last roster that was signed.
    number: u64,
    members: Vec<Member>,
}

fn check_format(format: u32) -> io::Result<()> {
    if format == 1 {
        Ok(())
    } else {
        Err(io::Error::other(format!("it has format {format}, and this version reads format 1")))
    }
}

impl Registrar {
    pub const DRAFT: &str = "members.toml";
    pub const ROSTER: &str = "roster.json";

    pub fn create(folder: &Path) -> io::Result<PublicKey> {
        if [KEY, Self::DRAFT].iter().any(|file| folder.join(file).exists()) {
            return Err(io::Error::other("is a registrar's folder already"));
        }
        create_private(folder)?;
        let key = SecretKey::generate()?;
        write_keys(&folder.join(KEY), std::slice::from_ref(&key))?;
        Self { folder: folder.into(), draft: RosterDraft { format: 1, number: 0, members: Vec::new() } }
            .save()
            .map(|()| key.public())
    }

    /// Opens a registrar's folder, given the text of its list of members.
    pub fn open(folder: &Path, draft: &str) -> io::Result<Self> {
        let draft: RosterDraft = toml::from_str(draft).map_err(io::Error::other)?;
        check_format(draft.format).map(|()| Self { folder: folder.into(), draft })
    }

    /// Parses the text of a node's `member.toml`.
    pub fn read_member(text: &str) -> io::Result<Member> {
        let MemberFile { format, member } = toml::from_str(text).map_err(io::Error::other)?;
        check_format(format).map(|()| member)
    }

    pub fn add(&mut self, member: Member) -> io::Result<()> {
        self.draft.members.push(member);
        self.save()
    }

    /// Ends a membership. The member stays on the list, so that what it has signed can still be verified.
    pub fn retire(&mut self, name: &MemberName, last_day: NaiveDate) -> io::Result<()> {
        end_keys(self.member(name)?, last_day);
        self.save()
    }

    /// Adds the last key of `offer`. Returns the last day of the member's other keys.
    pub fn rotate(&mut self, offer: &Member, from: NaiveDate, overlap_days: u64) -> io::Result<NaiveDate> {
        let member = self.member(&offer.name)?;
        let key =
            offer.keys.last().map(|dated| dated.key).filter(|key| member.keys.iter().all(|known| known.key != *key));
        let key = key.ok_or_else(|| {
            io::Error::other("the member's file has no new key: make one with `intertr roster new-key`")
        })?;
        let last_day = from.checked_add_days(Days::new(overlap_days)).and_then(|end| end.pred_opt()).unwrap_or(from);
        end_keys(member, last_day);
        member.keys.push(DatedKey { key, from, until: None });
        self.save().map(|()| last_day)
    }

    pub fn sign(&mut self) -> io::Result<Roster> {
        let key =
            read_keys(&self.folder.join(KEY))?.pop().ok_or_else(|| io::Error::other(format!("{KEY} holds no key")))?;
        self.draft.number += 1;
        self.save()?;
        let roster = Roster::new(self.draft.number, self.draft.members.clone());
        fs::write(self.folder.join(Self::ROSTER), serde_json::to_string(&roster.sign(&key))? + "\n")?;
        Ok(roster)
    }

    fn member(&mut self, name: &MemberName) -> io::Result<&mut Member> {
        let member = self.draft.members.iter_mut().find(|member| member.name == *name);
        member.ok_or_else(|| io::Error::other(format!("the roster has no member {name}")))
    }

    fn save(&self) -> io::Result<()> {
        if let Some(flaw) = Roster::new(self.draft.number, self.draft.members.clone()).flaw() {
            return Err(io::Error::other(format!("with that, the roster {flaw}")));
        }
        let text = toml::to_string(&self.draft).map_err(io::Error::other)?;
        write_private(
            &self.folder.join(Self::DRAFT),
            &format!("# Edit this, or use `intertr roster`. Then sign it.\n{text}"),
        )
    }
}

fn end_keys(member: &mut Member, last_day: NaiveDate) {
    member
        .keys
        .iter_mut()
        .for_each(|dated| dated.until = Some(dated.until.map_or(last_day, |until| until.min(last_day))));
}

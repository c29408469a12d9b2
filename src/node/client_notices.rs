//! Article 2(3)(b) and (c): each party and authority hears of an LEI update, with the derivatives that it may see and
//! no others. It hears once when the update is approved, and again when it has been applied.

use std::{collections::BTreeSet, io};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    impact::{AffectedDerivative, RenameStatus},
    snapshot::Snapshot,
};
use crate::{
    delivery::Outbox,
    federation::MemberName,
    lei_update::UpdateStage,
    store::Spool,
    values::{Lei, UpdateNumber, Uti, WorkingDay},
};

/// Clients' programs read this JSON.
#[derive(Serialize)]
struct Notice<'a> {
    format: u32,
    repository: &'a MemberName,
    update: UpdateNumber,
    stage: &'static str,
    /// The repository that was asked.
    author: &'a MemberName,
    old: BTreeSet<String>,
    new: Lei,
    date: NaiveDate,
    closing_day: WorkingDay,
    utis: BTreeSet<Uti>,
    /// Those with a field that changes only if counterparty 1 or the entity responsible confirms it.
    unconfirmed: BTreeSet<Uti>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    uti: Uti,
    old: Vec<String>,
    changes: bool,
    is_unconfirmed: bool,
}

impl Snapshot {
    pub fn send_notices(&self, number: UpdateNumber, is_applied: bool, outbox: &mut Outbox) -> io::Result<()> {
        let Some(update) = self.control.updates.get(number) else { return Ok(()) };
        let (UpdateStage::Approved { day } | UpdateStage::Applied { day, .. }) = update.stage else { return Ok(()) };
        let (mut spool, mut audiences) = (Spool::new(&self.scratch_folder)?, self.audiences(self.now.date_naive()));
        for touched in self.touched(update) {
            let AffectedDerivative { derivative, effect, standing } = touched?;
            let changes = !effect.replacements.is_empty()
                && (standing == RenameStatus::Changed || (standing == RenameStatus::ToChange && !is_applied));
            let old = effect
                .replacements
                .iter()
                .chain(&effect.unconfirmed)
                .map(|replacement| replacement.old.to_string())
                .collect();
            let line = Line { uti: derivative.key.uti, old, changes, is_unconfirmed: !effect.unconfirmed.is_empty() };
            if line.changes || (line.is_unconfirmed && !is_applied) {
                spool.push(audiences.of(effect.parties)?.iter().copied(), &line)?;
            }
        }
        let stage = if is_applied { "applied" } else { "approved" };
        for &recipient in spool.keys() {
            let mut lines = spool.items::<Line>(&recipient);
            for part in 1..=spool.len_of(&recipient).div_ceil(self.records_in_file) {
                let mut notice = Notice {
                    format: 1,
                    repository: &self.name,
                    update: number,
                    stage,
                    author: update.repository(&self.name),
                    old: BTreeSet::new(),
                    new: update.terms.new,
                    date: update.terms.date,
                    closing_day: day,
                    utis: BTreeSet::new(),
                    unconfirmed: BTreeSet::new(),
                };
                for line in lines.by_ref().take(self.records_in_file) {
                    let Line { uti, old, changes, is_unconfirmed } = line?;
                    notice.old.extend(old);
                    notice.unconfirmed.extend(is_unconfirmed.then(|| uti.clone()));
                    notice.utis.extend(changes.then_some(uti));
                }
                let part = part as u64 + outbox.name_offset();
                let name = format!(
                    "{}_lei-update-{stage}_{recipient}_{}_{number}_p{part}.json",
                    self.sender, update.terms.date
                );
                outbox.deliver(recipient, &name, |out| Ok(serde_json::to_writer_pretty(out, &notice)?));
            }
        }
        Ok(())
    }
}

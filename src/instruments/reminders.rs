//! Reminds a venue, or an authority, from which no file has come by its cut-off.

use std::io;

use chrono::{NaiveTime, TimeDelta};

use super::{
    Addressee, FileName, Header, InstrumentContext, InstrumentFinding, InstrumentStep, MessageWriter, Party,
    ScratchFile, cet,
};
use crate::{federation::MemberRole, values::WorkingDay};

/// A node that starts later than this after a cut-off sends no reminder for it.
const LATEST_REMINDER: TimeDelta = TimeDelta::hours(6);

/// Sends the reminders that are due: at most one for each venue in the config and each authority in the roster.
pub(super) fn remind<F: ScratchFile>(at: &mut InstrumentContext<'_, F>) -> io::Result<()> {
    if at.us().role == MemberRole::Observer {
        let (day, _) = cet::last_passed(cet::VENUES_BY, at.now());
        for venue in at.venues().iter().filter(|venue| !venue.closed.contains(&day)) {
            remind_if_due(at, Party::venue(&venue.mic.0), Addressee::Client(venue.lei), cet::VENUES_BY)?;
        }
    }
    if at.us().consolidator {
        for member in at.peers() {
            if let Some(country) = member.country {
                let to = Addressee::Member(member.name.clone());
                remind_if_due(at, Party::authority(country), to, cet::AUTHORITIES_BY)?;
            }
        }
    }
    Ok(())
}

/// `cut_off` is a time of day in Central European time.
fn remind_if_due<F: ScratchFile>(
    at: &mut InstrumentContext<'_, F>,
    party: Party,
    to: Addressee,
    cut_off: TimeDelta,
) -> io::Result<()> {
    let (day, since) = cet::last_passed(cut_off, at.now());
    let is_working_day = WorkingDay::on_or_before(day).date() == day;
    if since > LATEST_REMINDER || !is_working_day || at.register().has_come_or_been_reminded(&party.0, day)? {
        return Ok(());
    }
    let name = FileName::new(at.party(), "RMDINS", party.clone(), (&party, at.register().files_sent()? + 1), day);
    let by = (NaiveTime::MIN + cut_off).format("%H:%M");
    let cause = format!("no file had come from {} by {by} Central European time on {day}", party.0);
    let finding = InstrumentFinding::new("RMD-001", None, cause);
    let reminder = MessageWriter::reminder(at.zip(&name)?, Header::of(&name, at.now()), finding)?;
    at.send(to, &name, reminder)?;
    at.record(InstrumentStep::Reminded { party: party.0, day })
}
